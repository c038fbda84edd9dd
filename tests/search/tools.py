"""Small catalogues for the search tests."""

from typing import Any

from pydantic_ai_mcp_gateway.search import Document, Index, Ranker


def tool(name: str, description: str = '', *, upstream: str = '', **fields: Any) -> Document:
    full_name = f'{upstream}_{name}' if upstream else name
    return Document(name=full_name, tool=name, upstream=upstream, description=description, **fields)


async def search(queries: str | list[str], *lists: list[Document], ranker: Ranker | None = None) -> list[str]:
    """The names of all matches, with one index for each list."""
    indexes = [await Index.build(documents) for documents in lists]
    hits = await (ranker or Ranker()).rank([queries] if isinstance(queries, str) else queries, indexes)
    return [lists[hit.segment][hit.position].name for hit in hits]

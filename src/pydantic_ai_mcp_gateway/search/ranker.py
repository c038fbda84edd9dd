"""One ranking for several queries over several indexes."""

from __future__ import annotations

from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from itertools import accumulate
from typing import TYPE_CHECKING

from pydantic_ai import Embedder
from pydantic_ai.exceptions import UserError

from ..errors import ConfigurationError
from . import lanes, lexical
from .counts import TermCounts
from .hits import Hit
from .index import EXACT_NAME, EXACT_TOOL, Index
from .pacer import Pacer
from .query import parse
from .text import exact_term

if TYPE_CHECKING:
    from key_value.aio.protocols import AsyncKeyValue

    from .semantic import SemanticScorer

EXACT_SCORE = 2.0
"""The score of an exact name, above that of any other match."""

# `(document, score)`, best first. Documents are numbered through all indexes of a search.
_ScoredDocuments = Iterator[tuple[int, float]]


class Ranker:
    """Ranks the documents of any combination of indexes. Threads and event loops can share one."""

    def __init__(self, embedder: Embedder | str | None = None) -> None:
        """Create a ranker. Nothing is downloaded or loaded until it is used.

        Args:
            embedder: Adds similarity of meaning to the ranking. `'local'` is a small model from the Hugging Face hub
                that runs in this process, and `'local:<folder>'` is the same from a folder. Any other string names a
                PydanticAI embedding model. When it fails or hangs, a search logs a warning and ranks by words alone.

        Raises:
            ConfigurationError: `embedder` is none of these, or a package that it needs is not installed.
        """
        self._semantic = None if embedder is None else _semantic_scorer(embedder)

    async def prepare(
        self,
        indexes: Sequence[Index],
        *,
        store: AsyncKeyValue | None = None,
        on_progress: Callable[[str], object] | None = None,
    ) -> None:
        """Wait until these indexes can be searched by meaning, however long that takes. Without an embedder, return.

        Args:
            indexes: What will be searched.
            store: As for `rank`.
            on_progress: Called on this event loop with a short line, such as `Embedding tools: 128 of 718`.

        Raises:
            ConfigurationError: The model cannot be had, or the embedder failed. The message says what to do.
        """
        if self._semantic:
            await self._semantic.prepare(indexes, store, on_progress or (lambda _: None))

    async def rank(
        self,
        queries: Sequence[str],
        indexes: Sequence[Index],
        *,
        store: AsyncKeyValue | None = None,
        accept: Callable[[Hit], bool] | None = None,
        counts: TermCounts | None = None,
        on_counted: Callable[[TermCounts], object] | None = None,
    ) -> Iterator[Hit]:
        """Find all matches, each once, and put them in order as they are pulled.

        Exact matches of `name` come first, then those of `tool`. After that the queries take turns, each giving its
        best match that is still left. Ties keep the order of the indexes and of their documents.

        A hit that `accept` refuses uses no turn, and another query may still find its document.

        With `counts`, terms weigh what they would among all the documents that were counted there.
        `on_counted` gets such counts for these indexes.

        `store` keeps the tools' vectors for other processes. Without it, an embedder that was given as a string keeps
        them in the user's cache folder, and an `Embedder` in memory only.
        """
        indexes = tuple(indexes)
        starts = (0, *accumulate(map(len, indexes)))
        size = starts[-1]
        parsed = parse(queries)
        if not (size and parsed):
            return iter(())

        pacer = Pacer()
        scores: list[int] = []
        marks: list[bytes | bytearray] = []
        for query in parsed:
            await pacer.tick()
            name = exact_term(query.text)
            columns = lexical.gather({name, *query.terms}, indexes, starts)
            if counts is not None:
                columns = {term: it._replace(rarity=counts.rarity(term)) for term, it in columns.items()}
            marks.append(columns[name].impacts if name in columns else b'')
            scores.append(lexical.score(query, columns, size))
        own = TermCounts.of(queries, indexes) if on_counted else TermCounts()
        fused = None
        if self._semantic:
            fused = await self._semantic.fuse(parsed, scores, indexes, store, given=counts or TermCounts(), own=own)
        if on_counted:
            on_counted(own)
        return _hits(marks, fused or [lexical.matches(vector, size) for vector in scores], starts, accept)


def _semantic_scorer(embedder: object) -> SemanticScorer:
    if not isinstance(embedder, Embedder | str):
        raise ConfigurationError(
            "`embedder` must be 'local', 'local:<folder>', the name of an embedding model or a `pydantic_ai.Embedder`, "
            f'not {type(embedder).__name__}. Wrap a model: `Embedder(model)`.'
        )
    is_local = isinstance(embedder, str) and embedder.partition(':')[0] == 'local'
    extra = 'local' if is_local else 'embeddings'
    packages = ('numpy', 'onnxruntime', 'tokenizers', 'huggingface_hub') if is_local else ('numpy',)
    if missing := [package for package in packages if find_spec(package) is None]:
        raise ConfigurationError(
            f'This embedder needs {", ".join(missing)}. Install the `{extra}` extra: '
            f'`pip install "pydantic-ai-mcp-gateway[{extra}]"`.'
        )
    from .local import LocalEmbeddingModel
    from .semantic import SemanticScorer

    if isinstance(embedder, Embedder):
        # Only a string says all there is to know of a model. An object may be anything, so it stays off the disk.
        return SemanticScorer(embedder, on_disk=False)
    if is_local:
        model = LocalEmbeddingModel(None if embedder == 'local' else embedder.removeprefix('local:'))
        return SemanticScorer(Embedder(model), on_disk=True)
    try:
        return SemanticScorer(Embedder(embedder, defer_model_check=False), on_disk=True)
    except (UserError, ValueError, ImportError) as error:
        raise ConfigurationError(
            f"The embedder {embedder!r} cannot be used: {str(error).rstrip('.')}. Give 'local', 'local:<folder>' or "
            "a model such as 'openai:text-embedding-3-small'."
        ) from error


def _hits(
    marks: Sequence[bytes | bytearray],
    rankings: Sequence[_ScoredDocuments],
    starts: Sequence[int],
    accept: Callable[[Hit], bool] | None,
) -> Iterator[Hit]:
    """The queries take turns, first with their exact matches. A document that was found before uses up no turn."""
    seen: set[int] = set()
    for mark, tier in (
        (EXACT_NAME, [_marked(column, EXACT_NAME) for column in marks]),
        (EXACT_TOOL, [_marked(column, EXACT_TOOL) for column in marks]),
        (None, rankings),
    ):
        waiting = deque(enumerate(tier))
        while waiting:
            query, ranking = waiting.popleft()
            for document, score in ranking:
                segment = bisect_right(starts, document) - 1
                hit = Hit(segment, document - starts[segment], score, mark is not None, query, mark == EXACT_NAME)
                if document not in seen and (accept is None or accept(hit)):
                    seen.add(document)
                    waiting.append((query, ranking))
                    yield hit
                    break


def _marked(column: bytes | bytearray, mark: int) -> _ScoredDocuments:
    for document in lanes.find_all(column, mark):
        yield document, EXACT_SCORE

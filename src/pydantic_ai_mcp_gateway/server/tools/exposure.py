"""The option `expose`: which upstreams have tools in the list, and which tools can be called by name."""

from __future__ import annotations

from typing import Literal, TypeAlias

from ...core.access import Access
from ...core.views import PermittedTool

Expose: TypeAlias = Literal['search', 'pinned', 'all']


async def upstreams_in_list(access: Access, expose: Expose) -> list[str] | None:
    """Under `'pinned'`, those with `always_load`, so that listing starts no other. `None` stands for all."""
    if expose != 'pinned':
        return None
    return [name for name, upstream in (await access.upstreams()).upstreams.items() if upstream.always_load]


def can_be_called_by_name(found: PermittedTool, expose: Expose) -> bool:
    """Whether the tool is listed, or a page needs it. Any other is called through `execute_tool`.

    A tool that is for pages alone always counts, since `execute_tool` does not run it.
    """
    if expose == 'all' or found.tool.audiences == ['app']:
        return True
    pinned = found.view.always_loaded if expose == 'pinned' else []
    is_for_a_pinned_page = found.tool.is_for('app') and any(tool.page is not None for tool in pinned)
    return is_for_a_pinned_page or any(tool.name == found.tool.name for tool in pinned)

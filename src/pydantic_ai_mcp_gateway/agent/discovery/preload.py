"""A search with the user's message, made before the model is asked."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any

from pydantic_ai import RunContext
from pydantic_ai.capabilities import ToolSearchFunc
from pydantic_ai.messages import (
    DataCapabilityPart,
    ModelRequest,
    OperatorSource,
    ToolAvailabilityDeltaPart,
)

from ... import _compat
from ...core.search.page import ResultPage
from ...errors import CredentialsError
from ..results.content import candidate_models
from .finder import Finder, Freshness
from .history import is_behind_a_gate, words_of_the_user
from .matches import SearchScope
from .results import LOAD_BY_NAME

_MOST_LOADED = 5
_FRESHNESS = Freshness(current=False, within=0.5)
_logger = logging.getLogger('pydantic_ai_mcp_gateway')


@dataclass(kw_only=True)
class GuessedToolsPart(
    DataCapabilityPart[str],
    namespace='mcp_gateway',
    tag='guessed_tools',
    note=(
        "The tools in the accompanying {frame} are only guesses from the words of the user's message. Use one only if "
        'it is made for a step of the task. For each other step, search for a tool.'
    ),
):
    """Tells the model what was preloaded. It stays in the history, as neither the user's words nor an instruction."""

    version: int = 1


async def preload(scope: SearchScope, limit: int, finder: Finder, function: ToolSearchFunc[Any] | None) -> bool:
    """Add the best tools for the user's message to the request that holds it. Say whether there were any."""
    ctx = scope.ctx
    request = ctx.messages[-1]
    if not isinstance(request, ModelRequest) or not (text := words_of_the_user(request)) or limit <= 0:
        return False
    if any(isinstance(part, GuessedToolsPart) for part in request.parts) or not _keeps_the_cache(ctx):
        return False

    if ctx.in_durable_context:
        # A wrapper may keep the first instructions that it gets, and those of a search may hold a gateway's report.
        await scope.toolset.get_instructions(ctx)
    page = ResultPage(
        limit=min(limit, _MOST_LOADED), loads_few=True, loaded=scope.loaded, unsearchable=scope.unsearchable
    )
    try:
        findings = await finder.find(scope, [text], page, function, _FRESHNESS)
    except CredentialsError as error:  # The run may need no tool. If it does, its search raises this.
        _logger.warning('No tool is preloaded. %s', error)
        return False
    names = [match.name for match in findings.result.chosen if match.name not in scope.loaded]
    # Only a search's result can load a tool that is behind a gate.
    names = [name for name in names if not is_behind_a_gate(findings.tools[name].tool_def)]
    if not names:
        return False

    lines = [f'Loaded: {", ".join(names)}.']
    if findings.named:
        lines += [LOAD_BY_NAME, *findings.named_lines()]
    reveal = ToolAvailabilityDeltaPart(tools_added=names)
    request.parts = [*request.parts, reveal, GuessedToolsPart(content='\n'.join(lines), source=OperatorSource())]
    _compat.reveal_tools(ctx, reveal)
    return True


def _keeps_the_cache(ctx: RunContext[Any]) -> bool:
    """Whether nothing is cached yet, or each model that may be asked takes a new tool outside its cached prefix."""
    if not any(message.kind == 'response' for message in ctx.messages):
        return True
    models = candidate_models(ctx.model)
    return bool(models) and all(it.tool_addition_mode or it.tool_deferral_mode == 'standalone' for it in models)

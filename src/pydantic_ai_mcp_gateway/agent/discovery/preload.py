"""A search with the user's message, made before the model is asked."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any

from pydantic_ai import RunContext
from pydantic_ai.capabilities import ToolSearchFunc
from pydantic_ai.messages import (
    DataCapabilityPart,
    ModelMessage,
    ModelRequest,
    OperatorSource,
    TextContent,
    ToolAvailabilityDeltaPart,
    ToolReturnPart,
    UserPromptPart,
)

from ... import _compat
from ...core.search.page import ResultPage
from ...errors import CredentialsError
from ..results.content import candidate_models
from .finder import Finder, Freshness, SearchScope
from .results import named_tools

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

    page = ResultPage(
        limit=min(limit, _MOST_LOADED), loads_few=True, loaded=scope.loaded, unsearchable=scope.unsearchable
    )
    try:
        result = (await finder.find(scope, [text], page, function, _FRESHNESS)).result
    except CredentialsError as error:  # The run may need no tool. If it does, its search raises this.
        _logger.warning('No tool is preloaded. %s', error)
        return False
    if not (names := [match.name for match in result.chosen if match.name not in scope.loaded]):
        return False

    lines = [f'Loaded: {", ".join(names)}.']
    if result.named:
        lines += ['These match too, and a search for its name loads one:', *named_tools(result.named)]
    reveal = ToolAvailabilityDeltaPart(tools_added=names)
    request.parts = [*request.parts, reveal, GuessedToolsPart(content='\n'.join(lines), source=OperatorSource())]
    _compat.reveal_tools(ctx, reveal)
    return True


def words_of_the_user(message: ModelMessage) -> str | None:
    """Its text, if a user has sent it. What a tool adds to its result is a `UserPromptPart` too, and does not count."""
    prompts = [part.content for part in message.parts if isinstance(part, UserPromptPart)]
    if not prompts or any(isinstance(part, ToolReturnPart) for part in message.parts):
        return None
    texts: list[str] = []
    for item in [prompts[-1]] if isinstance(prompts[-1], str) else prompts[-1]:
        if isinstance(item, str | TextContent):
            texts.append(item if isinstance(item, str) else item.content)
    return '\n'.join(texts).strip()


def _keeps_the_cache(ctx: RunContext[Any]) -> bool:
    """Whether nothing is cached yet, or each model that may be asked takes a new tool outside its cached prefix."""
    if not any(message.kind == 'response' for message in ctx.messages):
        return True
    models = candidate_models(ctx.model)
    return bool(models) and all(it.tool_addition_mode or it.tool_deferral_mode == 'standalone' for it in models)

"""What a conversation's messages say of its tools."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self, cast

from pydantic_ai import ToolDefinition
from pydantic_ai.messages import (
    ModelMessage,
    ModelResponse,
    TextContent,
    ToolAvailabilityDeltaPart,
    ToolCallPart,
    ToolReturnPart,
    ToolSearchReturnPart,
    UserPromptPart,
)

from ...schemas.keywords import as_dict

BEHIND_A_GATE = 'loaded_behind_a_gate'
"""Stored. The key under which a search's result has `{'version': 1, 'names': [...]}` for tools with little authority.

PydanticAI offers those only through a tool of its own. If they were among the `discovered_tools`, the next run would
miss them in its request, record them as withdrawn, and refuse them for ever.
"""


@dataclass
class ToolHistory:
    """Which tools a conversation has loaded, called and lost, by the names that the model knows."""

    last_use: dict[str, int] = field(default_factory=dict[str, int])
    """When each tool was last loaded or called. The tools are in the order of their first use."""

    found: set[str] = field(default_factory=set[str])
    """The tools that a search, a preload or their own call has loaded."""

    behind_a_gate: set[str] = field(default_factory=set[str])
    """Those of them that PydanticAI was not told of. See `BEHIND_A_GATE`."""

    revealed: set[str] = field(default_factory=set[str])
    """The tools that were announced to the model in another way than by a search."""

    withdrawn: set[str] = field(default_factory=set[str])
    """The tools that a request has lacked after that. PydanticAI refuses their calls until a request has them again."""

    failed: set[str] = field(default_factory=set[str])
    """The names of which a call has failed, been denied or been sent back."""

    last_calls: set[str] = field(default_factory=set[str])
    """The tools that the model's latest response calls."""

    @classmethod
    def of(cls, messages: Sequence[ModelMessage]) -> Self:
        """Read the messages."""
        history, clock = cls(), 0
        for message in messages:
            if isinstance(message, ModelResponse):
                history.last_calls = {call.tool_name for call in message.tool_calls}
            for part in message.parts:
                names: Sequence[str] = ()
                if isinstance(part, ToolSearchReturnPart):
                    names = loaded_by(part)
                    history.behind_a_gate.update(names[len(part.discovered_tools) :])
                    history.found.update(names)
                elif isinstance(part, ToolAvailabilityDeltaPart):
                    names = part.tools_added
                    history.found.update(it for it in names if it in history.last_calls or not history.last_calls)
                    history.revealed.update(names)
                    history.withdrawn.update(part.tools_removed)
                    history.withdrawn.difference_update(names)
                elif part.part_kind == 'tool-call':
                    names = [part.tool_name]
                elif isinstance(part, ToolReturnPart) and part.outcome != 'success':
                    history.failed.add(part.tool_name)
                elif isinstance(part, ToolReturnPart) and part.metadata:
                    names = _called_by_a_script(part)
                clock += 1
                history.last_use.update(dict.fromkeys(names, clock))
        return history

    def in_order(self, names: set[str]) -> list[str]:
        """The names in the order of their first use, followed by those that the messages do not show."""
        return [*(name for name in self.last_use if name in names), *sorted(names - self.last_use.keys())]

    def by_recency(self, names: set[str]) -> list[str]:
        """The names from the most recently used down. One that the messages do not show counts as the most recent."""
        return sorted(self.in_order(names), key=lambda name: -self.last_use.get(name, float('inf')))


def _called_by_a_script(result: ToolReturnPart) -> list[str]:
    """The tools that the harness's code mode says a script has called. In a stored history, each call is plain data."""
    match result.metadata:
        case {'code_mode': True, 'tool_calls': {**calls}}:
            return [
                it.tool_name if isinstance(it, ToolCallPart) else str(as_dict(it).get('tool_name'))
                for it in calls.values()
            ]
        case _:
            return []


def has_calls_to_dispatch(messages: Sequence[ModelMessage]) -> bool:
    """Whether tools are wanted for the model's latest calls, and not for a request."""
    return bool(messages) and isinstance(messages[-1], ModelResponse)


def is_behind_a_gate(tool: ToolDefinition) -> bool:
    """Whether PydanticAI keeps the tool's definition out of a request, since its author has too little authority."""
    return tool.description_authority != 'operator'


def loaded_by(result: ToolSearchReturnPart) -> list[str]:
    """The tools that a search has loaded."""
    names = [match['name'] for match in result.discovered_tools]
    content: Any = result.content
    match content:
        case {'loaded_behind_a_gate': {'version': 1, 'names': [*more]}}:
            return names + [name for name in cast(list[object], more) if isinstance(name, str)]
        case _:
            return names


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

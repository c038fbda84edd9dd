"""How a model is told what a search has found."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pydantic_ai import RunContext, ToolReturn
from pydantic_ai.toolsets import ToolsetTool

from ...core.search.page import SearchResult
from ...errors import SignInRequiredError
from ..definitions import signs_in_to
from ..results.content import candidate_models
from .history import BEHIND_A_GATE, is_behind_a_gate
from .short_description import short_description

LOAD_BY_NAME = 'These match too, and a search for its name loads one:'
_CALL_OR_LOAD = 'These match too. Call one by its name, or search for its name to see its parameters:'

_NAMES_IN_A_PAGE = 50
_MAX_SIGN_INS_LOADED = 3
_MAX_UNASKED = 20
_MAX_QUOTED_CHARS = 80


@dataclass
class Findings:
    """A search's result and its tools. It words them for the model."""

    result: SearchResult

    tools: Mapping[str, ToolsetTool[Any]]
    """All that the search has got from the toolsets."""

    @cached_property
    def sign_in_tools(self) -> dict[str, str]:
        """By upstream, the tool with which the model can ask for a sign-in."""
        return {upstream: name for name, tool in self.tools.items() if (upstream := signs_in_to(tool.tool_def))}

    @property
    def named(self) -> dict[str, ToolsetTool[Any]]:
        """The next best matches, which the model is told of by name only."""
        return {match.name: self.tools[match.name] for match in self.result.named}

    @property
    def mentioned(self) -> list[str]:
        """The tools beside the matches to load that the model may hear of."""
        listed = [name for names in self.result.listings.values() for name in names]
        return [*self.named, *self.sign_in_tools.values(), *listed]

    @property
    def offered(self) -> list[str]:
        """The matches to load, and the sign-in tools."""
        return list(dict.fromkeys([*(match.name for match in self.result.chosen), *self.sign_in_tools.values()]))

    def named_lines(self) -> list[str]:
        """One line for each of the `named`, with a short description."""
        return [f'- {name}: {short_description(tool.tool_def.description or "")}' for name, tool in self.named.items()]

    def for_model(self, ctx: RunContext[Any], queries: Sequence[str], repeats: int, *, may_call: bool) -> Any:
        """What `search_tools` returns, after so many earlier searches for the same queries.

        `may_call` says that a tool which is only named would run if it were called.
        """
        result, asked = self.result, ' '.join(queries).lower()
        sign_ins = sorted(self.sign_in_tools, key=lambda upstream: upstream.lower() not in asked)
        names = [match.name for match in result.chosen]
        names = list(dict.fromkeys([*names, *(self.sign_in_tools[it] for it in sign_ins[:_MAX_SIGN_INS_LOADED])]))
        gated = [name for name in names if is_behind_a_gate(self.tools[name].tool_def)]
        names = [name for name in names if name not in gated]
        answer: dict[str, Any] = {'discovered_tools': [{'name': name} for name in names]}
        lines = [' '.join([*self._on_matches(), *self._on_upstreams()])]
        if gated:
            answer[BEHIND_A_GATE] = {'version': 1, 'names': gated}
            lines.insert(0, f'These are now in the catalog of the tool that calls them: {", ".join(gated)}.')
        lines += [_page_of_names(upstream, listed, repeats) for upstream, listed in result.listings.items()]
        if result.named and not result.listings:
            lines += [_CALL_OR_LOAD if may_call else LOAD_BY_NAME, *self.named_lines()]
        if not (message := '\n'.join(filter(None, lines))):
            return answer
        answer['message'] = message
        if names and any(model.tool_deferral_mode == 'standalone' for model in candidate_models(ctx.model)):
            # Anthropic is sent the found tools as references, and nothing else of the result.
            return ToolReturn(answer, content=_beside_the_result(message))
        return answer

    def for_bridge(self, outside: Collection[str], repeats: int) -> ToolReturn[Any]:
        """The result in the form of a tool bridge's own search. It loads the matches that are `outside` the bridge."""
        matches = [{'name': name, 'description': self.tools[name].tool_def.description} for name in self.offered]
        lines = self._on_upstreams()
        lines += [_page_of_names(upstream, listed, repeats) for upstream, listed in self.result.listings.items()]
        if loaded := [name for name in self.offered if name in outside]:
            lines.append(f'These are called by their own names, not through `tool_call`: {", ".join(loaded)}.')
        return ToolReturn(matches, content=_beside_the_result('\n'.join(lines)) if lines else None, tools=loaded)

    def _on_matches(self) -> list[str]:
        result, notes = self.result, list[str]()
        if result.already_loaded:
            notes.append(f'These match and are already loaded: {", ".join(result.already_loaded)}.')
        if result.unmatched or not (result.chosen or result.already_loaded or result.listings):
            quoted = ' or '.join(json.dumps(it[:_MAX_QUOTED_CHARS], ensure_ascii=False) for it in result.unmatched)
            notes.append(f'No tool matched {quoted}.' if quoted else 'No tool matched.')
            if not any(isinstance(error, SignInRequiredError) for error in result.outages):
                notes.append('Try other words.')
        if result.more:
            notes.append('More tools match: repeat the search to load them.')
        if result.ended and not result.listings:
            notes.append('That is the end of the matches, so these are the best ones again.')
        return notes

    def _on_upstreams(self) -> list[str]:
        errors, notes = {error.summary: error for error in self.result.outages}.values(), list[str]()
        if outages := [error.summary for error in errors if not isinstance(error, SignInRequiredError)]:
            notes.append(
                'Some servers are unavailable, so the tool that you need may exist but be out of reach for now.'
            )
            notes += outages
        if signed_out := [error.upstream for error in errors if isinstance(error, SignInRequiredError)]:
            notes.append(f'The user must sign in before you can use the tools of: {", ".join(signed_out)}.')
            tools = ' or '.join(self.sign_in_tools.values())
            notes.append(f'Only if you need one of those, {f"call {tools}" if tools else "ask them to"}.')
        if unasked := self.result.unasked:
            more = len(unasked) - _MAX_UNASKED
            listed = ', '.join(unasked[:_MAX_UNASKED]) + (f' and {more} more' if more > 0 else '')
            notes.append(f'If no tool fits, another search will also ask these servers for their latest: {listed}.')
        return notes


def _beside_the_result(message: str) -> str:
    """A note that lands in the user's turn. It holds servers' words, so they are quoted."""
    return f"The rest of the search's result, which is not from the user: {json.dumps(message, ensure_ascii=False)}"


def _page_of_names(upstream: str, names: Sequence[str], repeats: int) -> str:
    """The answer to a query that is an upstream's name, and has been made `repeats` times before."""
    start = repeats % max(1, -(-len(names) // _NAMES_IN_A_PAGE)) * _NAMES_IN_A_PAGE
    page = names[start : start + _NAMES_IN_A_PAGE]
    end = start + len(page)
    sequel = 'Repeat the search for the next ones.' if end < len(names) else 'That is the end of its list.'
    if not names:
        return f'{upstream} has no tools.'
    return f'Tools {start + 1} to {end} of the {len(names)} of {upstream}: {", ".join(page)}. {sequel}'

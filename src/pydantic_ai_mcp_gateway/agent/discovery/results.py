"""What one search loads and names, and how the model is told."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pydantic_ai import RunContext, ToolReturn
from pydantic_core import from_json

from ...core.views import ToolView
from ...errors import SignInRequiredError, UpstreamError
from ...search import NAMED, Hit, shortlist
from ..content import candidate_models

NAMES_IN_A_PAGE = 50
_GIST_WORDS, _GIST_CHARS = 8, 64
_MAX_SIGN_INS_LOADED = 3
_MAX_UNANSWERED = 20


class Match(NamedTuple):
    """A tool that a query has matched."""

    name: str
    hit: Hit
    description: str = ''

    view: ToolView | None = None
    """Where it was ranked in its gateway's own index, which then has its description."""

    @property
    def is_own(self) -> bool:
        """Otherwise it is from another user's list, and must not be shown."""
        return self.view is None or self.view.is_own


@dataclass(kw_only=True)
class Page:
    """Chooses one search's results from the matches, which it is given best first."""

    queries: int
    limit: int
    loads_few: bool
    """Load the strong matches and name the next. Otherwise load up to `limit`, and name none."""

    loaded: Collection[str]
    unsearchable: Collection[str]

    given_before: Collection[str] | None
    """What earlier searches for the very same queries returned, if there were any."""

    matches: list[Match] = field(default_factory=list[Match], init=False)
    _new: int = field(default=0, init=False)

    def add(self, match: Match) -> bool:
        """Take a match, and say whether another is wanted."""
        self.matches.append(match)
        self._new += self._is_new(match)
        return self._new <= self.limit + NAMED * self.loads_few

    @property
    def shown(self) -> list[tuple[Hit, ToolView]]:
        """The gateways' tools among those that it would load."""
        return [(match.hit, match.view) for match in self._chosen() if match.view is not None]

    def result(self) -> SearchResult:
        """The outcome."""
        chosen = self._chosen()
        names = [match.name for match in chosen if match.name not in self.unsearchable]
        rest = [match for match in self.matches if self._is_new(match) and match.is_own and match.name not in names]
        is_lookup = all(match.hit.by_name for match in chosen)
        return SearchResult(
            names=names,
            already_loaded=[
                match.name for match in self._best() if match.name not in names and not self._is_new(match)
            ],
            named={match.name: _gist(match) for match in rest[:NAMED] if self.loads_few and not is_lookup},
            more=bool(rest) and not self.loads_few,
            ended=self.given_before is not None and bool(chosen) and not self._new,
        )

    def _is_new(self, match: Match) -> bool:
        return not any(match.name in names for names in (self.loaded, self.unsearchable, self.given_before or ()))

    def _best(self) -> list[Match]:
        hits = [match.hit for match in self.matches]
        return self.matches[: shortlist(hits, self.limit, self.queries) if self.loads_few else self.limit]

    def _chosen(self) -> list[Match]:
        """The best ones. But a model that has them all and searches again is asking for the next ones."""
        best = self._best()
        wants_more = not self.loads_few or (self.given_before is not None and not all(it.hit.by_name for it in best))
        if not (self._new and wants_more) or any(map(self._is_new, best)):
            return best
        pinned = [match for match in best if match.hit.exact][: max(1, self.limit // 2)]
        size = min(self.limit, max(len(best), self.limit // 2)) if self.loads_few else self.limit
        return [*pinned, *filter(self._is_new, self.matches)][:size]


@dataclass(kw_only=True)
class SearchResult:
    """The outcome of one search."""

    names: list[str]
    already_loaded: list[str]
    named: dict[str, str]
    more: bool
    ended: bool

    listings: list[str] = field(default_factory=list[str])
    """A page of tool names for each query that is an upstream's name."""

    outages: list[UpstreamError] = field(default_factory=list[UpstreamError])
    unanswered: list[str] = field(default_factory=list[str])

    sign_in_tools: dict[str, str] = field(default_factory=dict[str, str])
    """By upstream, the tool with which the model can ask for a sign-in."""

    def for_model(self, ctx: RunContext[Any], queries: Sequence[str]) -> Any:
        """What `search_tools` returns."""
        asked = ' '.join(queries).lower()
        sign_ins = sorted(self.sign_in_tools, key=lambda upstream: upstream.lower() not in asked)
        names = list(dict.fromkeys([*self.names, *(self.sign_in_tools[it] for it in sign_ins[:_MAX_SIGN_INS_LOADED])]))
        result: dict[str, Any] = {'discovered_tools': [{'name': name} for name in names]}
        lines = [' '.join(self._notes()), *self.listings]
        if self.named and not self.listings:
            lines.append('These match too. Call one by its name, or search for its name to see its parameters:')
            lines += [f'- {name}: {gist}' for name, gist in self.named.items()]
        if not (message := '\n'.join(filter(None, lines))):
            return result
        result['message'] = message
        if names and any(model.tool_deferral_mode == 'standalone' for model in candidate_models(ctx.model)):
            # Anthropic is sent the found tools as references, and nothing else of the result.
            return ToolReturn(result, content=f'Note on the tool search: {message}')
        return result

    def _notes(self) -> list[str]:
        notes: list[str] = []
        if self.already_loaded:
            notes.append(f'These match and are already loaded: {", ".join(self.already_loaded)}.')
        elif not (self.names or self.listings):
            is_signed_out = any(isinstance(error, SignInRequiredError) for error in self.outages)
            notes.append('No tool matched.' if is_signed_out else 'No tool matched. Try other words.')
        if self.more:
            notes.append('More tools match: repeat the search to load them.')
        if self.ended and not self.listings:
            notes.append('That is the end of the matches, so these are the best ones again.')
        if outages := [error for error in self.outages if not isinstance(error, SignInRequiredError)]:
            notes.append(
                'Some servers are unavailable, so the tool that you need may exist but be out of reach for now.'
            )
            notes += [error.summary for error in outages]
        if signed_out := [error.upstream for error in self.outages if isinstance(error, SignInRequiredError)]:
            notes.append(f'The user must sign in before you can use the tools of: {", ".join(signed_out)}.')
            tools = ' or '.join(self.sign_in_tools.values())
            notes.append(f'Only if you need one of those, {f"call {tools}" if tools else "ask them to"}.')
        if self.unanswered:
            more = len(self.unanswered) - _MAX_UNANSWERED
            listed = ', '.join(self.unanswered[:_MAX_UNANSWERED]) + (f' and {more} more' if more > 0 else '')
            notes.append(f'Yet to answer, as they seemed not to be needed: {listed}.')
        return notes


def page_of_names(upstream: str, names: Sequence[str], repeats: int) -> tuple[str, Sequence[str]]:
    """The words and the names for a query that is an upstream's name, and has been made `repeats` times before."""
    start = repeats % max(1, -(-len(names) // NAMES_IN_A_PAGE)) * NAMES_IN_A_PAGE
    page = names[start : start + NAMES_IN_A_PAGE]
    end = start + len(page)
    sequel = 'Repeat the search for the next ones.' if end < len(names) else 'That is the end of its list.'
    if not names:
        return f'{upstream} has no tools.', page
    return f'Tools {start + 1} to {end} of the {len(names)} of {upstream}: {", ".join(page)}. {sequel}', page


def _gist(match: Match) -> str:
    tool = match.view and match.view.listing.tools[match.hit.position]
    description: str = from_json(tool.usable)['description'] if tool else match.description
    return ' '.join(description[: 4 * _GIST_CHARS].split()[:_GIST_WORDS]).partition('. ')[0][:_GIST_CHARS]

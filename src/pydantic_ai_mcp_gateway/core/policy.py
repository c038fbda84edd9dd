"""One upstream's rules: which tools exist for a caller, which are always loaded, and which need approval."""

from __future__ import annotations

import copy
import fnmatch
import logging
import re
import weakref
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from glob import escape
from typing import Any, TypeAlias, cast
from urllib.parse import unquote

from ..caller import Caller
from ..catalog import CatalogTool, Listing, Lock
from ..errors import ConfigurationError
from ..schemas.arguments import letters
from ..state import Slot
from ..upstream import Upstream
from .spelling import nearly_matches, words

logger = logging.getLogger('pydantic_ai_mcp_gateway')

_FIXED_ARGUMENTS = Slot(dict[str, Mapping[str, Any]])
_MAX_REVIEWS = 256
_MAX_NAMES_IN_A_WARNING = 10
_WRITES_HINT = "For every tool that is not read-only, write `approval='writes'`. Put tools' names in a list"


@dataclass(frozen=True)
class Review:
    """The result of applying the globs and the lock file to one list.

    Unlike a function's, it is the same for all users.
    """

    hidden: dict[str, str]
    """Why each hidden tool is hidden, by the upstream's name for it."""

    always_loaded: list[CatalogTool]

    warned: set[tuple[str, str]]
    """The tools and fixed arguments that have been warned of."""


Reviews: TypeAlias = weakref.WeakKeyDictionary[Listing, dict[str, Review]]
"""The cached reviews, by list and then by globs. They are kept outside `Policy`, which may last for one run only."""


class _Rule:
    """An option that picks tools, such as `allow` or `approval`: either globs or a function of the context."""

    def __init__(self, upstream: str, option: str, value: str | Sequence[str] | Callable[..., Any] | None) -> None:
        self.upstream, self.option = upstream, option
        self.function = value if callable(value) else None
        self.globs = None if value is None or callable(value) else [value] if isinstance(value, str) else list(value)
        self._pattern = re.compile('|'.join(map(fnmatch.translate, self.globs))) if self.globs else None

    def names(self, tool: CatalogTool) -> bool:
        return self._pattern is not None and self._pattern.match(tool.tool) is not None

    def unmatched_globs(self, listing: Listing) -> list[str]:
        """The globs that match no tool. One user's list may lack a tool, so that alone is no error."""
        names = [tool.tool for tool in listing.all_tools]
        return [glob for glob in self.globs or () if not any(fnmatch.fnmatchcase(name, glob) for name in names)]

    async def holds(self, caller: Caller, tool: CatalogTool, *args: Any) -> bool:
        assert self.function is not None
        verdict = await caller.evaluate(
            self.function, tool.definition(), *copy.deepcopy(args), option=self.option, upstream=self.upstream
        )
        if verdict is None and self.option != 'allow':  # A forgotten `return` must not open the door.
            raise ConfigurationError(
                f'The `{self.option}` function for upstream {self.upstream!r} returned `None`. Return a `bool`.'
            )
        return bool(verdict)


class Policy:
    """Applies one upstream's `allow`, `deny`, `approval`, `always_load` and `tools`, and the lock file.

    Only `core` uses it, so that every front gets the same rules.
    """

    def __init__(self, name: str, upstream: Upstream, lock: Lock | None, reviews: Reviews) -> None:
        self._name, self._lock, self._reviews, self._overrides = name, lock, reviews, upstream.tools or {}
        self._writes_need_approval = upstream.approval == 'writes'
        self._allow = _Rule(name, 'allow', upstream.allow)
        self._deny = _Rule(name, 'deny', upstream.deny)
        self._is_approval_one_word = isinstance(upstream.approval, str) and upstream.approval.strip().isalpha()
        self._approval = _Rule(name, 'approval', None if self._writes_need_approval else upstream.approval)
        self._always_load = _Rule(name, 'always_load', upstream.always_load)
        self._fixing = _Rule(name, 'tools', [escape(tool) for tool, it in self._overrides.items() if it.arguments])
        self._guards = self._deny, self._approval, self._fixing
        self._rules = self._allow, *self._guards, self._always_load
        fixed = [(tool, self._fixed_names(tool)) for tool in self._overrides]
        self._globs = repr(([rule.globs for rule in self._rules], self._is_approval_one_word, fixed))
        self._settled_globs: set[tuple[str, str]] = set()

    @property
    def reads_definitions(self) -> bool:
        """Whether a verdict depends on more than a tool's name, and so needs a list that is up to date."""
        by_function = any(rule.function for rule in (self._allow, self._deny, self._approval))
        return by_function or self._writes_need_approval or self._lock is not None

    @property
    def has_guards(self) -> bool:
        """Whether anything may be withheld or need approval."""
        has_globs = any(rule.globs is not None for rule in (self._allow, self._deny, self._approval))
        return has_globs or self.reads_definitions

    def admits_instructions(self, text: str) -> bool:
        """Whether the server's instructions may reach a model."""
        if self._lock is None or self._lock.admits_instructions(self._name, text):
            return True
        logger.warning('Withheld the instructions of upstream %r: they differ from the lock file.', self._name)
        return False

    def allows_prompt(self, name: str) -> bool:
        """Whether `allow` names the prompt, or is not set. A function judges tools, and so names no prompt."""
        if self._allow.globs is None:
            return self._allow.function is None
        return any(fnmatch.fnmatchcase(name, glob) for glob in self._allow.globs)

    def allows_resource(self, uri: str) -> bool:
        """Whether `allow` names the URI, or is not set.

        The caller chooses the URI. So a glob for tools, such as `*_list`, must not match it, and `..` must not lead
        out of what a glob has named.
        """
        if self._allow.globs is None:
            return self._allow.function is None
        if '*' in self._allow.globs:
            return True
        climbs = '..' in ''.join(unquote(uri).split())  # A URL parser drops tabs and line breaks.
        return not climbs and any(_is_for_uris(glob) and fnmatch.fnmatchcase(uri, glob) for glob in self._allow.globs)

    def review(self, listing: Listing) -> Review:
        """Apply the globs and the lock to a list, once, and warn of what looks wrong."""
        reviews = self._reviews.get(listing) or self._reviews.setdefault(listing, {})
        if (review := reviews.get(self._globs)) is None:
            review = Review({}, [tool for tool in listing.tools if self._always_load.names(tool)], set())
            unmatched = [(rule, glob) for rule in self._rules for glob in rule.unmatched_globs(listing)]
            for tool in listing.all_tools:
                slips = (self._slip(rule, glob, tool) for rule, glob in unmatched)
                if why := self._objection(review, tool) or next(filter(None, slips), None):
                    review.hidden[tool.tool] = why
            if len(reviews) >= _MAX_REVIEWS:  # Tenants may each have globs of their own for one list.
                reviews.clear()
            reviews[self._globs] = review
            self._warn_of_unmatched_rules(listing, unmatched)
        return review

    async def permits(self, caller: Caller, review: Review, tool: CatalogTool) -> bool:
        """Whether this caller may find and call the tool."""
        if tool.tool in review.hidden:
            return False
        if self._deny.function is not None and await self._deny.holds(caller, tool):
            return False
        return self._allow.function is None or await self._allow.holds(caller, tool)

    async def fixed_arguments(self, caller: Caller, tool: CatalogTool) -> Mapping[str, Any]:
        """The arguments that the application sets for this caller. A function is asked once for each operation."""
        given = override.arguments if (override := self._overrides.get(tool.tool)) else None
        if not callable(given):
            return given or {}
        known = caller.operation[_FIXED_ARGUMENTS]
        if tool.name not in known:
            fixed: object = await caller.evaluate(cast(Any, given), option='arguments', upstream=self._name)
            if not isinstance(fixed, Mapping):
                raise ConfigurationError(
                    f'The `arguments` function for {tool.name} returned {type(fixed).__name__}. Return a mapping.'
                )
            known[tool.name] = cast(Mapping[str, Any], fixed)
        return known[tool.name]

    def can_fix(self, listing: Listing, tool: CatalogTool, fixed: Collection[str]) -> bool:
        """Whether the tool can be offered with these arguments fixed."""
        return self._slip_in_arguments(self.review(listing), tool, fixed) is None

    async def needs_approval(self, caller: Caller, tool: CatalogTool, arguments: dict[str, Any]) -> bool:
        """Whether a person must agree to this call."""
        if self._approval.function is not None:
            return await self._approval.holds(caller, tool, arguments)
        return self.may_need_approval(tool)

    def may_need_approval(self, tool: CatalogTool) -> bool:
        """Whether any call of the tool may need that. A function cannot be asked without the arguments."""
        if self._writes_need_approval:
            return not tool.read_only
        return self._approval.function is not None or self._approval.names(tool)

    def _fixed_names(self, tool: str) -> list[str]:
        """The fixed arguments that are known without asking a function."""
        given = override.arguments if (override := self._overrides.get(tool)) else None
        return [] if given is None or callable(given) else list(given)

    def _objection(self, review: Review, tool: CatalogTool) -> str | None:
        """Why the globs, a misnamed fixed argument or the lock file hide the tool, or `None` if they do not."""
        if self._deny.names(tool):
            return 'it matches `deny`'
        if self._allow.globs is not None and not self._allow.names(tool):
            return 'it does not match `allow`'
        if self._lock is not None and (why := self._lock.objection(tool)) is not None:
            logger.warning('Withheld tool %r of upstream %r: %s.', tool.tool, self._name, why)
            return why
        return self._slip_in_arguments(review, tool, self._fixed_names(tool.tool))

    def _slip(self, rule: _Rule, glob: str, tool: CatalogTool) -> str | None:
        """Why a glob that matches nothing withholds this tool, if it does.

        A guard that matches nothing withholds the tools that it nearly matches, unless it covers them anyway.
        """
        if rule not in self._guards or rule.names(tool):
            return None
        if self._stands_for_writes(rule, glob) and not tool.read_only:
            return f'the `approval` pattern {glob!r} matches no tool. {_WRITES_HINT}'
        is_near = nearly_matches(glob, tool.tool)
        prefix, given = words(self._name), words(glob)
        if not is_near and given[: len(prefix)] == prefix:
            unprefixed = ' '.join(given[len(prefix) :])
            is_near = fnmatch.fnmatchcase(tool.name, glob) or nearly_matches(unprefixed, tool.tool)
        return f'the `{rule.option}` pattern {glob!r} matches no tool, and nearly matches this one' if is_near else None

    def _stands_for_writes(self, rule: _Rule, glob: str) -> bool:
        """Whether the glob is the keyword `'writes'` inside a list, or another word in the keyword's place."""
        return rule is self._approval and (self._is_approval_one_word or letters(glob) == 'writes')

    def _slip_in_arguments(self, review: Review, tool: CatalogTool, fixed: Collection[str]) -> str | None:
        """Why a fixed argument that is no parameter withholds the tool, if it does. Each is warned of once."""
        parameters = tool.parameter_names() if fixed else []
        for name in (name for name in fixed if name not in parameters):
            why = f'`tools` fixes {name!r}, which is no parameter of tool {tool.tool!r} of upstream {self._name!r}'
            meant = next((it for it in parameters if it not in fixed and _may_stand_for(name, it)), None)
            if meant is None:
                why += '. It is sent all the same, and the server may ignore it'
            else:
                why += f'. The tool is withheld, because the model could set {meant!r}'
            if (tool.tool, name) not in review.warned:
                review.warned.add((tool.tool, name))
                logger.warning('%s. Correct the name.', why)
            if meant is not None:
                return why
        return None

    def _warn_of_unmatched_rules(self, listing: Listing, unmatched: Sequence[tuple[_Rule, str]]) -> None:
        described = {name for name, override in self._overrides.items() if not override.arguments}
        for name in described - {tool.tool for tool in listing.all_tools}:
            logger.warning(
                "`tools` names %r, which upstream %r does not have. Use the upstream's own name.", name, self._name
            )
        for rule, glob in unmatched:
            if (rule.option, glob) in self._settled_globs or (rule is self._allow and _is_for_uris(glob)):
                continue
            advice = "Patterns match the upstream's own names, without its prefix."
            if self._stands_for_writes(rule, glob):
                advice = f'{_WRITES_HINT}.'
            if withheld := [repr(tool.tool) for tool in listing.all_tools if self._slip(rule, glob, tool)]:
                names = ', '.join(withheld[:_MAX_NAMES_IN_A_WARNING])
                more = ' and more' if len(withheld) > _MAX_NAMES_IN_A_WARNING else ''
                advice += f' Until it is corrected, these tools are withheld: {names}{more}.'
            logger.warning(
                'The `%s` pattern %r matches no tool of upstream %r. %s', rule.option, glob, self._name, advice
            )
        self._settled_globs.update((rule.option, glob) for rule in self._rules for glob in rule.globs or ())


def _is_for_uris(glob: str) -> bool:
    """Whether the glob spells out a scheme."""
    scheme, colon, _ = glob.partition(':')
    return bool(colon) and '*' not in scheme


def _may_stand_for(name: str, parameter: str) -> bool:
    """Whether the two nearly match, or their first words do: `tenant_id` and `tenant_name` choose the same thing."""
    return nearly_matches(name, parameter) or nearly_matches(''.join(words(name)[:1]), ''.join(words(parameter)[:1]))

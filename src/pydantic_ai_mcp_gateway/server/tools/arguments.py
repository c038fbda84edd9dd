"""Reads the arguments of the served tools. Clients add keys of their own, and models misspell ours."""

from __future__ import annotations

import difflib
from typing import Any, TypeVar, cast

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import from_json

from ...core.calls import refuse_hooks
from ...core.views import PermittedTool
from ...errors import InvalidRequestError
from ...schemas.arguments import letters

# What n8n adds to every call. A tool may well have a parameter of such a name.
_OF_CLIENTS = ('sessionId', 'toolCallId', 'chatInput', 'action', 'tool')
_OTHER_NAMES = {
    'query': ('q', 'queries', 'search', 'keywords', 'text'),
    'domain': ('server', 'upstream'),
    'arguments': ('args', 'params', 'parameters', 'input', 'toolinput', 'toolargs', 'toolarguments'),
}


class _ServedArguments(BaseModel):
    """The base of the served tools' arguments. Unknown keys are kept, since clients add their own."""

    model_config = ConfigDict(extra='allow')


class DiscoverArguments(_ServedArguments):
    """The arguments of `discover_tools`."""

    domain: str | None = None
    group: str | None = None
    query: str | None = None
    page: int | None = Field(None, ge=1, le=10_000)


class DescribeArguments(_ServedArguments):
    """The arguments of `get_tool_schema`."""

    tool_name: str


class SignInArguments(_ServedArguments):
    """The arguments of `sign_in`."""

    domain: str


class ExecuteArguments(DescribeArguments):
    """The arguments of `execute_tool`."""

    arguments: Any = None

    def for_the_tool(self) -> dict[str, Any]:
        """`arguments` as an object."""
        given = self.arguments
        for _ in range(2):  # Some models encode it twice.
            if isinstance(given, str):
                try:
                    given = from_json(given, allow_inf_nan=False) if given.strip() else None
                except ValueError as invalid:
                    raise InvalidRequestError(f'`arguments` is not valid JSON: {invalid}.') from None
        if not isinstance(given, dict | None):
            raise InvalidRequestError('`arguments` must be an object.')
        return cast(dict[str, Any], given or {})

    def check(self, found: PermittedTool, arguments: dict[str, Any]) -> None:
        """Refuse a call that lacks a required argument, or that has one beside `arguments` and would run without it."""
        refuse_hooks(found.tool.upstream, found.view.toolset)
        schema = from_json(found.tool.usable)['inputSchema']
        beside = [key for key in self.model_extra or () if key in schema['properties'] and key not in arguments]
        if beside := [key for key in beside if self.arguments is None or key not in _OF_CLIENTS]:
            raise InvalidRequestError(f'Put {", ".join(map(repr, beside))} inside `arguments`, not beside `tool_name`.')
        if missing := [name for name in schema.get('required', ()) if name not in arguments]:
            raise InvalidRequestError(f'`arguments` lacks {", ".join(map(repr, missing))}.')


ArgumentsT = TypeVar('ArgumentsT', bound=_ServedArguments)


def parse(model: type[ArgumentsT], arguments: dict[str, Any]) -> ArgumentsT:
    """Validate a served tool's arguments.

    An unknown key is ignored, unless it looks like a misspelt one that is missing.
    """
    takes = f'This tool takes {", ".join(f"`{name}`" for name in model.model_fields)}.'
    missing = [name for name in model.model_fields if name not in arguments]
    for key in (key for key in arguments if key not in model.model_fields and key not in _OF_CLIENTS):
        folded = letters(key[:100])
        meant = [name for name in missing if folded in _OTHER_NAMES.get(name, ())]
        if meant := meant or difflib.get_close_matches(folded, missing, n=1, cutoff=0.75):
            raise InvalidRequestError(f'There is no `{key[:100]}`. Did you mean `{meant[0]}`? {takes}')
    try:
        return model.model_validate(arguments)
    except ValidationError as invalid:
        problem = invalid.errors()[0]
        raise InvalidRequestError(f'`{str(problem["loc"][0])[:100]}`: {problem["msg"]}. {takes}') from None

"""PydanticAI's `MCP(...)` capability, translated into the options of an `Upstream`.

The gateway never runs the capability. So each of its options is either carried over or refused.
"""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from glob import escape
from typing import Any, cast

from pydantic_ai.capabilities import MCP, AbstractCapability
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.toolsets import AbstractToolset

from . import _compat
from .caller import FromContext, Headers
from .errors import ConfigurationError
from .upstream import ToolFilter, Upstream


def translate_capability(name: str, upstream: Upstream) -> Upstream:
    """The same upstream with a toolset in place of an `MCP(...)`. One with any other source is returned as it is.

    Raises:
        ConfigurationError: The gateway cannot do what the capability asks for.
    """
    source = cast(object, upstream.source)
    if not isinstance(source, AbstractCapability):
        return upstream
    capability = cast(MCP[Any], source)
    _refuse_what_would_be_lost(name, capability)
    if capability.authorization_token and upstream.auth is not None:
        raise _refusal(name, 'has both `authorization_token` and `auth`. Remove one of them.')
    has_skills = _has_skills(name, capability, upstream)
    return replace(
        upstream,
        source=_toolset(name, capability),
        description=upstream.description or capability.description,
        headers=_merged(capability.headers, _authorization(capability.authorization_token), upstream.headers),
        allow=_allow(name, capability.allowed_tools, upstream.allow, has_skills),
        include_skills=has_skills,
    )


def _refuse_what_would_be_lost(name: str, capability: MCP[Any]) -> None:
    if type(capability) is not MCP:
        raise _refusal(
            name,
            f'is a `{type(capability).__name__}`, whose own behaviour the gateway would skip. '
            'Give a plain `MCP(...)`, and put any wrapper around `MCPGateway(gateway)`.',
        )
    if (authority := _compat.authority_of(capability)) != 'operator':
        raise _refusal(
            name,
            f'has the authority {authority!r}, which only a whole gateway can have. Remove it here, and give this '
            f'server a gateway of its own: `MCPGateway(gateway, id=...).with_authority({authority!r})`.',
        )
    if capability.native is not False:
        raise _refusal(
            name,
            "sets `native`, but the model's provider would call the server past the gateway. "
            "Remove `native`, or put this `MCP(...)` in the agent's `capabilities`.",
        )
    prefix = capability.id if capability.tool_prefix is True else capability.tool_prefix
    if prefix and prefix != name:
        raise _refusal(name, f'has the `tool_prefix` {prefix!r}, but its name is its prefix. Make them equal.')


def _toolset(name: str, capability: MCP[Any]) -> AbstractToolset[Any]:
    """The capability's server, without the credentials, which go into `Upstream.headers`."""
    if url := _compat.local_url(capability):
        return MCPToolset[Any](url, include_instructions=capability.include_instructions)
    local = capability.local
    if not isinstance(local, AbstractToolset):
        raise _refusal(name, 'has a function or a tool as `local`, not a server. Give that to the agent as a tool.')
    if capability.authorization_token or capability.headers:
        raise _refusal(
            name,
            'has `authorization_token` or `headers`, which PydanticAI sends to a URL but not to this `local`. '
            'Move them to `Upstream(..., headers=...)`.',
        )
    if isinstance(local, MCPToolset) and local.include_instructions and not capability.include_instructions:
        raise _refusal(name, 'turns `include_instructions` off, but its `local` toolset turns it on. Make them equal.')
    return cast(AbstractToolset[Any], local)


def _authorization(token: str | FromContext[Any, str | None] | None) -> Headers | FromContext[Any, Headers] | None:
    """The token as a header. As in PydanticAI it is the whole value, so nothing puts `Bearer` before it."""
    if not callable(token):
        return {'Authorization': token} if token else None

    async def header(ctx: Any) -> Headers:
        value = await _value_for(ctx, token)
        if not value:  # The request would go with no credential, or with the gateway's own.
            raise LookupError('The `authorization_token` function returned no token.')
        return {'Authorization': value}

    return header


def _merged(*given: Headers | FromContext[Any, Any] | None) -> Headers | FromContext[Any, Headers] | None:
    """Several settings for headers as one, in which the later win."""
    layers = [layer for layer in given if layer is not None]
    if len(layers) < 2:
        return layers[0] if layers else None
    fixed = [cast(Headers, layer) for layer in layers if isinstance(layer, Mapping)]
    if len(fixed) == len(layers):
        return {header: value for layer in fixed for header, value in layer.items()}

    async def headers(ctx: Any) -> Headers:
        return {header: value for layer in layers for header, value in (await _value_for(ctx, layer)).items()}

    return headers


async def _value_for(ctx: Any, option: Any) -> Any:
    value = option(ctx) if callable(option) else option
    return await value if inspect.isawaitable(value) else value


def _allow(name: str, allowed_tools: list[str] | None, allow: ToolFilter | None, has_skills: bool) -> ToolFilter | None:
    """A rule that admits only the tools that both admit. `allowed_tools` holds exact names, and judges no skill."""
    if allowed_tools is None:
        return allow
    if allow is None:
        return [*map(escape, allowed_tools), *(['skill:*'] if has_skills else [])]
    if has_skills:
        raise _refusal(name, 'has both `allowed_tools` and `allow`. Name its tools and skills in `allow` alone.')
    if callable(allow):
        return lambda ctx, tool: tool.name in allowed_tools and allow(ctx, tool)
    globs = [allow] if isinstance(allow, str) else allow
    if any('://' in glob for glob in globs):
        raise _refusal(name, 'has `allowed_tools`, which shuts out the URIs in `allow`. Name the tools in `allow`.')
    return [escape(tool) for tool in allowed_tools if any(fnmatchcase(tool, glob) for glob in globs)]


def _has_skills(name: str, capability: MCP[Any], upstream: Upstream) -> bool:
    options = capability.include_skills
    if isinstance(options, dict) and options.get('allow_dynamic'):
        raise _refusal(name, 'sets `allow_dynamic`, but the gateway loads only skills that have digests. Remove it.')
    return options is not False or upstream.include_skills


def _refusal(name: str, problem: str) -> ConfigurationError:
    return ConfigurationError(f'Upstream {name!r} {problem}')

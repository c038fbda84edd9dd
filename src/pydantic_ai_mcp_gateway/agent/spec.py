"""A gateway as a capability, which is the form that an agent spec can name."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from pydantic_ai import RunContext, TemplateStr
from pydantic_ai.capabilities import AbstractCapability
from pydantic_ai.tools import AgentDepsT

from ..caller import FromContext, Headers, refuse_context
from ..config import load_config, parse_servers
from ..errors import ConfigurationError
from ..limits import Limits
from .toolset import GatewayToolset


@dataclass
class MCPGateway(AbstractCapability[AgentDepsT]):
    """Adds a `GatewayToolset` to an agent. Use it in an agent spec, or return it from a `DynamicCapability`."""

    toolset: GatewayToolset[AgentDepsT]
    """The gateway that the agent gets."""

    def __post_init__(self) -> None:
        refuse_context(self.toolset, 'MCPGateway(gateway)')

    def get_toolset(self) -> GatewayToolset[AgentDepsT]:
        return self.toolset

    @classmethod
    def from_spec(
        cls,
        config: str | None = None,
        *,
        upstreams: dict[str, Any] | None = None,
        inputs: dict[str, str] | None = None,
        headers: dict[str, str] | None = None,
        identity: str | None = None,
        tenant: str | None = None,
        volatile: list[str] | None = None,
        id: str | None = None,
        max_retries: int | None = None,
        tool_error_behavior: Literal['retry', 'error', 'failed'] = 'failed',
        include_return_schema: bool | None = None,
        max_result_chars: int | None = 100_000,
        follow_links: bool = False,
        catalog_ttl: float | None = None,
        lock: str | None = None,
        limits: dict[str, int | float] | None = None,
        keep_results: bool = False,
        log_arguments: bool = False,
    ) -> MCPGateway[Any]:
        """Build it from an agent spec.

        Give either `config`, the path of a configuration file, or `upstreams`, the same server entries inline.
        Header values, `identity` and `tenant` may be templates over the deps, such as `{{user_id}}`. The other
        arguments are those of `GatewayToolset`.

        Raises:
            ConfigurationError: Both or neither of `config` and `upstreams` are given, or an entry or an option is
                wrong.
        """
        if (config is None) == (upstreams is None):
            raise ConfigurationError('`MCPGateway` needs either `config` or `upstreams`. Give exactly one of them.')
        servers = load_config(config, inputs=inputs) if config else parse_servers(upstreams or {}, origin='agent spec')
        bounds: dict[str, Any] = limits or {}
        toolset = GatewayToolset[Any](
            {name: replace(server, headers=_templated(server.headers)) for name, server in servers.items()},
            headers=_templated(headers),
            identity=None if identity is None else _template(identity),
            tenant=None if tenant is None else _template(tenant),
            volatile=volatile or (),
            id=id,
            max_retries=max_retries,
            tool_error_behavior=tool_error_behavior,
            include_return_schema=include_return_schema,
            max_result_chars=max_result_chars,
            follow_links=follow_links,
            catalog_ttl=catalog_ttl,
            lock=lock,
            limits=Limits(**bounds),
            keep_results=keep_results,
            log_arguments=log_arguments,
        )
        return cls(toolset)


def _templated(headers: Headers | FromContext[Any, Headers] | None) -> Headers | FromContext[Any, Headers] | None:
    if not isinstance(headers, Mapping):
        return headers
    fixed: Headers = dict(headers)  # pyright: ignore[reportUnknownArgumentType]
    templates = {name: _template(value) for name, value in fixed.items() if isinstance(value, str) and '{{' in value}
    if not templates:
        return fixed
    return lambda ctx: {**fixed, **{name: render(ctx) for name, render in templates.items()}}


def _template(source: str) -> Callable[[RunContext[Any]], str]:
    whole = TemplateStr[Any](source)
    # Handlebars renders a missing value as nothing, and `Bearer ` must not go out in place of a token.
    values = [(path, TemplateStr[Any](f'{{{{{path}}}}}')) for path in re.findall(r'\{\{\{?\s*([\w.]+)\s*\}', source)]

    def render(ctx: RunContext[Any]) -> str:
        for path, value in values:
            if path != 'else' and not value(ctx):
                raise LookupError(f'The deps have no value for `{path}`.')
        return whole(ctx)

    return render

"""Many MCP servers behind one PydanticAI toolset. The names exported here are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .agent import CallTool, GatewaySearch, GatewayToolset, MCPGateway
    from .caller import InboundRequest
    from .config import load_config
    from .core.views import ToolMatch, UpstreamStatus
    from .errors import (
        ConfigurationError,
        CredentialsError,
        GatewayError,
        LimitExceededError,
        NotApprovedError,
        NotFoundError,
        SignInRequiredError,
        UpstreamError,
        UpstreamStatusError,
        UpstreamTimeoutError,
        UpstreamUnavailableError,
    )
    from .limits import Limits
    from .oauth.redis_store import RedisOAuthStore
    from .server import GATEWAY_INSTRUCTIONS, create_gateway
    from .upstream import ToolOverride, Upstream

__all__ = (
    'GATEWAY_INSTRUCTIONS',
    'CallTool',
    'ConfigurationError',
    'CredentialsError',
    'GatewayError',
    'GatewaySearch',
    'GatewayToolset',
    'InboundRequest',
    'LimitExceededError',
    'Limits',
    'MCPGateway',
    'NotApprovedError',
    'NotFoundError',
    'RedisOAuthStore',
    'SignInRequiredError',
    'ToolMatch',
    'ToolOverride',
    'Upstream',
    'UpstreamError',
    'UpstreamStatus',
    'UpstreamStatusError',
    'UpstreamTimeoutError',
    'UpstreamUnavailableError',
    'create_gateway',
    'load_config',
)

# A name is imported at its first use, so that the command line can start without the dependencies.
_NAMES_BY_MODULE = {
    '.agent': ('CallTool', 'GatewaySearch', 'GatewayToolset', 'MCPGateway'),
    '.caller': ('InboundRequest',),
    '.config': ('load_config',),
    '.core.views': ('ToolMatch', 'UpstreamStatus'),
    '.errors': (
        'ConfigurationError',
        'CredentialsError',
        'GatewayError',
        'LimitExceededError',
        'NotApprovedError',
        'NotFoundError',
        'SignInRequiredError',
        'UpstreamError',
        'UpstreamStatusError',
        'UpstreamTimeoutError',
        'UpstreamUnavailableError',
    ),
    '.oauth.redis_store': ('RedisOAuthStore',),
    '.limits': ('Limits',),
    '.server': ('GATEWAY_INSTRUCTIONS', 'create_gateway'),
    '.upstream': ('ToolOverride', 'Upstream'),
}

if not TYPE_CHECKING:  # A type checker would take any misspelt name for one of these.

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return globals().setdefault(name, getattr(import_module(module, __name__), name))
        raise AttributeError(f'module {__name__!r} has no attribute {name!r}')

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

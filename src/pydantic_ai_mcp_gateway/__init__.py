"""Many MCP servers behind one PydanticAI toolset. The names exported here are the whole public API."""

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

"""Many MCP servers behind one PydanticAI toolset. The names exported here are the whole public API."""

from .errors import ConfigurationError, GatewayError
from .upstream import Upstream

__all__ = ('ConfigurationError', 'GatewayError', 'Upstream')

"""The front for PydanticAI: it turns a run context into a `Caller`, and outcomes into tool results."""

from .calls.hooks import CallTool
from .discovery import GatewaySearch
from .spec import MCPGateway
from .toolset import GatewayToolset

__all__ = ('CallTool', 'GatewaySearch', 'GatewayToolset', 'MCPGateway')

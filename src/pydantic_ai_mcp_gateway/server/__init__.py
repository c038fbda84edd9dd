"""The front for MCP clients: it turns an inbound request into a `Caller`, and outcomes into MCP results."""

from .app import GATEWAY_INSTRUCTIONS, create_gateway
from .clients.inbound import SharedToken

__all__ = ('GATEWAY_INSTRUCTIONS', 'SharedToken', 'create_gateway')

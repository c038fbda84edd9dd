"""`GatewaySearch`: how a model finds tools, across every gateway and wrapper of its agent.

The message history is the only record of what has been found, so any process can resume a conversation.
"""

from .capability import GatewaySearch

__all__ = ('GatewaySearch',)

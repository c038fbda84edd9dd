"""Reaching upstreams: who is sent what, over which connection, and what a failure means."""

from .credentials import check_caller_options, digest, identity_of, object_token
from .exchange import Exchange
from .failures import ProtocolError, says_unknown_tool, too_large
from .manager import Connections, Request
from .pool import Pool
from .routing import Route, Router
from .session import LISTINGS

__all__ = (
    'LISTINGS',
    'Connections',
    'Exchange',
    'Pool',
    'ProtocolError',
    'Request',
    'Route',
    'Router',
    'check_caller_options',
    'digest',
    'identity_of',
    'object_token',
    'says_unknown_tool',
    'too_large',
)

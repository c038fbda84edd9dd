"""Who is calling, and what their request carries: principals, routes, credentials, keys and sign-in.

A `Route` is resolved afresh for each operation. Its `keys` decide what the layers above may share between callers, so
those never look at a header themselves.
"""

from . import keys
from .assembly import Layer
from .credentials import check_caller_options, general_headers
from .endpoint import Endpoint
from .keys import Key
from .principal import Principal, principal_of
from .route import Route
from .routing import Router

__all__ = (
    'Endpoint',
    'Key',
    'Layer',
    'Principal',
    'Route',
    'Router',
    'check_caller_options',
    'general_headers',
    'keys',
    'principal_of',
)

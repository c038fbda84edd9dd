"""Who is calling, and what their request carries: routes, credentials and sign-in.

A `Route` is resolved afresh for each operation. Its keys decide what the layers above may share between callers, so
those never look at a header themselves.
"""

from .credentials import check_caller_options, general_headers, identity_of
from .endpoint import Endpoint
from .route import Route
from .routing import Router

__all__ = ('Endpoint', 'Route', 'Router', 'check_caller_options', 'general_headers', 'identity_of')

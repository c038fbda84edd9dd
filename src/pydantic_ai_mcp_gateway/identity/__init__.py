"""Who is calling, and what their request carries: routes, credentials and sign-in.

A `Route` is resolved afresh for each operation. Its keys decide what the layers above may share between callers, so
those never look at a header themselves.
"""

from .credentials import check_caller_options, identity_of
from .routing import Route, Router

__all__ = ('Route', 'Router', 'check_caller_options', 'identity_of')

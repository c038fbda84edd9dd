"""Bytes on HTTP, SSE and stdio, and a typed account of what happened to them.

A transport is given its credentials, and never decides whether to try again. It reports an `Outcome`, which
`failures` puts into words.
"""

from .deadline import move_on_after
from .exchange import Exchange
from .failures import ProtocolError, says_unknown_tool, too_large
from .outcomes import Refused
from .session import LISTINGS

__all__ = ('LISTINGS', 'Exchange', 'ProtocolError', 'Refused', 'move_on_after', 'says_unknown_tool', 'too_large')

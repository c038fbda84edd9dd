"""Text to ranked tools.

An `Index` is built once for each tool list. A `Ranker` searches any combination of indexes by words, and by meaning
if it has an embedder, and `shortlist` says which hits to load. This package knows nothing of callers or policy. Only
the ranking by meaning does I/O or needs numpy, and its modules are imported when an embedder is given.
"""

from .counts import TermCounts
from .document import Document
from .hits import NAMED, Hit, share_of_each, shortlist
from .index import Index
from .query import distinct_queries
from .ranker import Ranker

__all__ = (
    'NAMED',
    'Document',
    'Hit',
    'Index',
    'Ranker',
    'TermCounts',
    'distinct_queries',
    'share_of_each',
    'shortlist',
)

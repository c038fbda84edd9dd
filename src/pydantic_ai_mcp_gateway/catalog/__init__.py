"""What each upstream offers each caller: lists, names, the cache, the store and the lock file.

A `Listing` never changes, so users whose lists are equal share one. It holds every tool: policy is for `core`.
"""

from .cache import Basis, Catalog, ListResult
from .listing import Audience, CatalogTool, Listing
from .lock import Lock
from .names import Names
from .paging import read_pages

__all__ = (
    'Audience',
    'Basis',
    'Catalog',
    'CatalogTool',
    'ListResult',
    'Listing',
    'Lock',
    'Names',
    'read_pages',
)

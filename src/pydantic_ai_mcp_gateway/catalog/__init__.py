"""What each upstream offers each caller: listing, names, caching, the store and the lock file."""

from .cache import Catalog, ListResult
from .listing import CatalogTool, Listing
from .lock import Lock
from .names import Names
from .paging import read_pages

__all__ = ('Catalog', 'CatalogTool', 'ListResult', 'Listing', 'Lock', 'Names', 'read_pages')

"""Text to ranked tools. Nothing here does I/O but the embedder."""

from .document import Document
from .index import Index
from .ranker import Hit, Ranker

__all__ = ('Document', 'Hit', 'Index', 'Ranker')

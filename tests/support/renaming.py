"""Imitates a release of a dependency that has renamed something: the name is gone, but only for this package."""

import sys
from types import ModuleType


def hide(monkeypatch, owner, name):
    """Hide an attribute of a module, or of a class's instances. The dependency's own code still finds it."""
    kind = type(owner) if isinstance(owner, ModuleType) else owner
    look_up = kind.__getattribute__

    def hiding(self, asked):
        if asked == name and sys._getframe(1).f_globals.get('__name__', '').startswith('pydantic_ai_mcp_gateway'):
            raise AttributeError(name)
        return look_up(self, asked)

    if isinstance(owner, ModuleType):
        monkeypatch.setattr(owner, '__class__', type('Renamed', (kind,), {'__getattribute__': hiding}))
    else:
        monkeypatch.setattr(owner, '__getattribute__', hiding)

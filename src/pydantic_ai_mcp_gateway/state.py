"""What a run and an operation remember, so that the application's functions are not asked again and again.

This module knows nothing of what is remembered. Each layer declares a `Slot` for its own part, beside the code that
uses it.
"""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

T = TypeVar('T')


class Slot(Generic[T]):
    """The key to one part of a `State`. `initial` makes the part when it is first read."""

    def __init__(self, initial: Callable[[], T]) -> None:
        self.initial = initial


@dataclass(slots=True, repr=False)
class State:
    """The parts that the layers keep, each under its own `Slot`."""

    _parts: dict[Slot[Any], Any] = field(default_factory=dict[Slot[Any], Any])

    def __getitem__(self, slot: Slot[T]) -> T:
        if slot not in self._parts:
            self._parts.setdefault(slot, slot.initial())
        return self._parts[slot]

    def __setitem__(self, slot: Slot[T], part: T) -> None:
        self._parts[slot] = part


@dataclass(slots=True, repr=False)
class RunState(State):
    """What is resolved once for an agent run, or for one request to the served gateway."""

    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Stands for the run or the conversation, where the caller has no ID for it."""


@dataclass(slots=True, repr=False)
class OperationState(State):
    """What is resolved once for a search, a listing or a call, however many upstreams that touches."""

    began: float = field(default_factory=time.monotonic)

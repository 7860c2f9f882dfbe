"""Results that live exactly as long as what they were computed from stays the same."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


class Cache:
    """Compares its sources by value, because an edit through `.data` leaves no other trace.

    It is never pickled or copied: a copy starts empty.
    """

    def __init__(self) -> None:
        self._sources: list[Any] = []
        self._entries: dict[Any, Any] = {}

    def entries(self, sources: Sequence[Any]) -> dict[Any, Any]:
        """What was stored for these `sources`; an empty dictionary if any has changed."""
        if len(sources) != len(self._sources) or not all(map(_same, sources, self._sources)):
            self._sources = [s.detach().clone() if isinstance(s, Tensor) else s for s in sources]
            self._entries = {}
        return self._entries

    def __reduce__(self) -> tuple[type, tuple]:
        return Cache, ()


def _same(new: Any, old: Any) -> bool:
    if isinstance(new, Tensor):
        return isinstance(old, Tensor) and new.device == old.device and torch.equal(new, old)
    return not isinstance(old, Tensor) and new == old

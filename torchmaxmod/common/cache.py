"""Results that live exactly as long as what they were computed from stays the same."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.common.numerics import SMALL_TENSOR


class Cache:
    """Compares its sources by value, because an edit through `.data` leaves no other trace.

    Sources and entries are replaced together, in one assignment, so readers on other threads never see one without the
    other. It is never pickled or copied: a copy starts empty.
    """

    def __init__(self) -> None:
        self._state: tuple[list[Any], list[Tensor], dict[Any, Any]] = ([], [], {})

    def entries(self, sources: Sequence[Any]) -> dict[Any, Any]:
        """What was stored for these `sources`; an empty dictionary if any has changed."""
        return self.entries_and(sources, [])[0]

    @property
    def latest(self) -> dict[Any, Any]:
        """What was stored last, for whatever sources."""
        return self._state[2]

    def entries_and(self, sources: Sequence[Any], flags: Sequence[Tensor]) -> tuple[dict[Any, Any], list[bool]]:
        """The entries, and the values of further `flags`, for one wait on the device in all."""
        outline, old, entries = self._state
        found = [(s.shape, s.dtype, s.device) if isinstance(s, Tensor) else s for s in sources]
        values = _packed([source.detach() for source in sources if isinstance(source, Tensor)])
        alike = found == outline
        differences = (
            [((new != kept) & ~(new.isnan() & kept.isnan())).any() for new, kept in zip(values, old, strict=True)]
            if alike
            else []
        )
        answers = torch.stack([*flags, *differences]).tolist() if flags or differences else []
        if not alike or any(answers[len(flags) :]):
            with torch.inference_mode(False):
                self._state = (found, [value.clone() for value in values], entries := {})
        return entries, answers[: len(flags)]

    def __reduce__(self) -> tuple[type, tuple]:
        return Cache, ()


def _packed(tensors: list[Tensor]) -> list[Tensor]:
    if not tensors:
        return []
    small = [t.reshape(-1).to(tensors[0].device, torch.float64) for t in tensors if t.numel() <= SMALL_TENSOR]
    return [*([torch.cat(small)] if small else []), *(t for t in tensors if t.numel() > SMALL_TENSOR)]

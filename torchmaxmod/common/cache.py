"""Results that live exactly as long as what they were computed from stays the same."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

PACKED_ENTRIES = 4_096  # Up to this size, copying a tensor next to the others costs less than comparing it alone.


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
        found, tensors = list(sources), list[Tensor]()
        for place, source in enumerate(sources):
            if isinstance(source, Tensor):
                found[place] = source.shape, source.dtype, source.device
                tensors.append(source)
        values = _bits(tensors)
        alike = found == outline
        differences = [(new != kept).any() for new, kept in zip(values, old, strict=True)] if alike else []
        answers = torch.stack([*flags, *differences]).tolist() if flags or differences else []
        if not alike or any(answers[len(flags) :]):
            with torch.inference_mode(False):
                self._state = (found, [value.clone() for value in values], entries := {})
        return entries, answers[: len(flags)]

    def __reduce__(self) -> tuple[type, tuple]:
        return Cache, ()


def _bits(tensors: list[Tensor]) -> list[Tensor]:
    """Their values in few tensors, as integers, so that NaN equals itself. This runs at every prediction."""
    small, large = list[Tensor](), list[Tensor]()
    for tensor in tensors:
        (small if tensor.numel() <= PACKED_ENTRIES else large).append(tensor)
    with torch.no_grad():
        if small:
            device = tensors[0].device
            flat = [part.flatten() if part.device == device else part.flatten().to(device) for part in small]
            large.append(torch.cat([flat[0].double(), *flat[1:]]))
        return [part.detach().double().view(torch.int64) if part.is_floating_point() else part for part in large]

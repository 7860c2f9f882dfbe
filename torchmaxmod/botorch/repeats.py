"""Evaluates a bank once at the points that every t-batch repeats, such as the baseline of qLogNEI.

They are most of each query. An optimiser first screens many t-batches without gradients, which shows those points.
Later queries look them up, and get their gradients from slopes that are also worked out once. Second derivatives are
zero there.
"""

import dataclasses
from functools import cached_property

import torch
from torch import Tensor

from torchmaxmod.common.modules import is_differentiated, outside_inference_mode
from torchmaxmod.paths.paths import Paths

FEWEST_BATCHES = 16  # Among fewer, it takes as long to work out the slopes as to repeat the points for a while.


class Repeats:
    """For the functions with `S x size` coefficients."""

    def __init__(self, paths: Paths, coefficients: Tensor) -> None:
        self._paths, self._coefficients = paths, coefficients
        self._known: _Known | None = None

    def __call__(self, X: Tensor) -> Tensor:
        """`... x q x D -> S x ... x q`."""
        if X.ndim < 3 or not X.numel():
            return self._paths(self._coefficients, X)
        batches = X.double().flatten(0, -3)
        plain, known = batches.detach(), self._known
        is_repeated = (plain == plain[0]).all(2).all(0)
        if len(plain) >= FEWEST_BATCHES and not is_differentiated(X) and is_repeated.any():
            points = plain[0, is_repeated]
            if known is None or not torch.equal(known.points, points):
                self._known = known = _Known(self._paths, self._coefficients, points)
        if known is None:
            return self._paths(self._coefficients, X)
        is_known, places = ((plain[0, :, None] == known.points).all(2) & is_repeated[:, None]).max(1)
        old, new = is_known.nonzero()[:, 0], (~is_known).nonzero()[:, 0]
        if not len(old) or not len(new):
            return self._paths(self._coefficients, X)
        values = known.values[:, None, places[old]].expand(-1, len(plain), -1)
        if is_differentiated(X):
            values = values + torch.einsum("skd,bkd->sbk", known.slopes[:, places[old]], (batches - plain)[:, old])
        values = torch.cat([values, self._paths(self._coefficients, batches[:, new])], 2)
        if new[0] < old[-1]:
            values = values[..., torch.cat([old, new]).argsort()]
        return values.unflatten(1, X.shape[:-2])


class _Known:
    """`k x D` points, with the `S x k` values there."""

    @outside_inference_mode()
    def __init__(self, paths: Paths, coefficients: Tensor, points: Tensor) -> None:
        self._paths, self._coefficients, self.points = paths, coefficients, points.clone()
        self.values = paths(coefficients, self.points)

    @cached_property
    def slopes(self) -> Tensor:
        """`S x k x D`."""
        along = (dataclasses.replace(self._paths, derivative=dim) for dim in range(self.points.shape[1]))
        return torch.stack([paths(self._coefficients, self.points) for paths in along], 2)

"""Pathwise Thompson sampling. BoTorch's own paths for a GP would be unconstrained."""

from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.sampling.pathwise.paths import PathList, SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths, draw_matheron_paths
from torch import Tensor

from torchmaxmod._modules import device_only
from torchmaxmod.botorch.base import Fantasy
from torchmaxmod.botorch.model import MaxModGP
from torchmaxmod.botorch.stacks import Batches, Outputs
from torchmaxmod.errors import UnsupportedError
from torchmaxmod.inference.paths import Paths


class BankPaths(SamplePath):
    """Draws as functions, `... x n x D -> broadcast(sample_shape, ...) x n`."""

    def __init__(self, paths: Paths, points: Callable[[Tensor], Tensor], coefficients: Tensor) -> None:
        super().__init__()
        self.paths, self.points, self.input_transform, self.output_transform = paths, points, None, None
        self.register_buffer("coefficients", coefficients)

    def forward(self, x: Tensor) -> Tensor:
        coefficients = self.get_buffer("coefficients")
        flat = coefficients.reshape(-1, coefficients.shape[-1])
        batch = torch.broadcast_shapes(coefficients.shape[:-1], x.shape[:-2])
        which = torch.arange(len(flat), device=x.device).view(coefficients.shape[:-1])
        values = self.paths(flat, self.points(x)).movedim(0, -1).expand(*batch, -1, -1)
        return values.gather(-1, which[..., None, None].expand(*batch, x.shape[-2], 1))[..., 0].to(x.dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(device_only(fn), recurse)  # Rounded coefficients would lose the shape.

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """There is no ensemble dimension to move."""


@DrawMatheronPaths.register(MaxModGP)
def _draw_paths(model: MaxModGP, *, sample_shape: torch.Size, **gaussian_options: Any) -> BankPaths:
    shape = torch.Size(sample_shape)
    bank = model.bank_of(max(model.num_samples, shape.numel()))
    draws, paths = bank.coefficients, bank.paths
    chosen = torch.randperm(len(draws), device=draws.device)[: shape.numel()]
    return BankPaths(paths, model.points, draws[chosen].reshape(*shape, -1))


@DrawMatheronPaths.register(Outputs)
def _draw_paths_of_each(model: Outputs, **options: Any) -> PathList:
    return PathList([draw_matheron_paths(member, **options) for member in model.members()])


@DrawMatheronPaths.register((Batches, Fantasy))
def _refuse_paths(model: Any, **options: Any) -> None:
    raise UnsupportedError("Batches of MaxModGPs and fantasies have no paths. Use MaxPosteriorSampling.")

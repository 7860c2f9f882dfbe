"""Pathwise Thompson sampling. BoTorch's own paths for a GP would be unconstrained."""

from typing import Any

import torch
from botorch.sampling.pathwise.paths import PathList, SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths, draw_matheron_paths
from torch import Tensor

from torchmaxmod.botorch.bank import Bank
from torchmaxmod.botorch.base import Fantasy
from torchmaxmod.botorch.model import MaxModGP
from torchmaxmod.botorch.queries import Queries
from torchmaxmod.botorch.stacks import Batches, Outputs
from torchmaxmod.errors import UnsupportedError


class BankPaths(SamplePath):
    """Draws as functions, `... x n x D -> broadcast(sample_shape, ...) x n`."""

    def __init__(self, bank: Bank, queries: Queries, chosen: Tensor) -> None:
        super().__init__()
        self.bank, self.queries, self.input_transform, self.output_transform = bank, queries, None, None
        self.register_buffer("chosen", chosen)

    def forward(self, x: Tensor) -> Tensor:
        if (outputs := self.queries.spanned(x)) is not None and len(outputs.values) > 1:
            raise UnsupportedError("A path is of one task. Give the points the task's column, or pass output_tasks.")
        dtype, x = x.dtype, self.queries.in_long_form(self.queries.expansion(x))
        chosen, paths, points = self.get_buffer("chosen"), self.bank.paths, self.bank.points(x)
        batch = torch.broadcast_shapes(chosen.shape, x.shape[:-2])
        if paths.is_ordinary(points).all():
            values = paths.of_draws(chosen.flatten())(self.bank.coefficients[chosen.flatten()], points)
            chosen = torch.arange(chosen.numel(), device=x.device).view(chosen.shape)
        else:  # The tails are those of the whole bank.
            values = paths(self.bank.coefficients, points)
        values = values.movedim(0, -1).expand(*batch, -1, -1)
        return values.gather(-1, chosen[..., None, None].expand(*batch, x.shape[-2], 1))[..., 0].to(dtype)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """There is no ensemble dimension to move."""


@DrawMatheronPaths.register(MaxModGP)
def _draw_paths(model: MaxModGP, *, sample_shape: torch.Size, **gaussian_options: Any) -> BankPaths:
    if model.num_outputs > 1:
        raise UnsupportedError(
            "A MaxModGP with output_axis or several output_tasks has no paths. Use MaxPosteriorSampling."
        )
    shape = torch.Size(sample_shape)
    bank = model.bank_of(max(model.num_samples, shape.numel()))
    chosen = torch.randperm(len(bank.coefficients), device=bank.coefficients.device)[: shape.numel()]
    return BankPaths(bank, model.queries(), chosen.reshape(shape))


@DrawMatheronPaths.register(Outputs)
def _draw_paths_of_each(model: Outputs, **options: Any) -> PathList:
    return PathList([draw_matheron_paths(member, **options) for member in model.members()])


@DrawMatheronPaths.register((Batches, Fantasy))
def _refuse_paths(model: Any, **options: Any) -> None:
    raise UnsupportedError("Batches of MaxModGPs and fantasies have no paths. Use MaxPosteriorSampling.")

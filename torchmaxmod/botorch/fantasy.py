"""The posterior of a bank that observations have updated."""

import functools

import torch
from torch import Tensor

from torchmaxmod.botorch.bank import Bank
from torchmaxmod.botorch.posterior import BankPosterior
from torchmaxmod.common.numerics import ROUGH_DRAWS
from torchmaxmod.constraints.shapes import UNBOUNDED
from torchmaxmod.families.base import Family
from torchmaxmod.shaping.fibres import Fibres


class FantasyPosterior(BankPosterior):
    """Restoring the shape of a draw is dear, so it is done only for those that are asked for."""

    def __init__(self, bank: Bank, X: Tensor, outcome: Family | None, dtype: torch.dtype) -> None:
        self.bank, self.X, self.outcome, self._dtype = bank, bank.points(X).double(), outcome, dtype
        self.tails = bank.tails(X)
        batch = torch.broadcast_shapes(bank.batch_shape, X.shape[:-2])
        self._shape, self._device = torch.Size([len(bank.coefficients), *batch, X.shape[-2]]), X.device

    @functools.cached_property
    def features(self) -> Tensor:
        return self.bank.features(self.X)

    @functools.cached_property
    def values(self) -> Tensor:  # type: ignore[override]
        every = torch.arange(self._shape[0], device=self.device).view(-1, *[1] * len(self.batch_shape))
        return self._picked(every)

    def _picked(self, index: Tensor) -> Tensor:
        own = (1,) * (len(self.batch_shape) - len(self.bank.batch_shape)) + self.bank.batch_shape
        if (index == index.reshape(len(index), -1)[:, :1].view(-1, *[1] * len(own))).all():
            index = index.reshape(len(index), -1)[:, 0].view(-1, *[1] * len(own))  # one pick serves every batch
        draws = self.bank.draws(index.expand(torch.broadcast_shapes(index.shape, (1, *own))))
        paths = self.bank.paths
        offsets = None if paths.offsets is None else paths.offsets[index][..., None]
        if (fibres := paths.fibres) is not None:
            return self._mapped(fibres, torch.einsum("...qkl,n...k->...qnl", self._along(fibres), draws), offsets)
        values = torch.einsum("...qk,n...k->n...q", self.features, draws)
        if self.tails.shape[-1] > 1:
            values = values + self.tails.expand(*self._shape[1:], -1).movedim(-1, 0).take_along_dim(index[..., None], 0)
        return paths.response(values, offsets)

    def _along(self, fibres: Fibres) -> Tensor:
        """`... x q x size x knots`."""
        return fibres.features(self.X.flatten(0, -2), self.bank.paths.linear).unflatten(0, self.X.shape[:-1])

    def _mapped(self, fibres: Fibres, control: Tensor, offsets: Tensor | None = None) -> Tensor:
        """`N x ... x q` responses from `... x q x N x knots` control points."""
        points, paths = self.X.expand(*self._shape[1:], -1).flatten(0, -2), self.bank.paths
        values = fibres.of_control(control.expand(*self._shape[1:], -1, -1).flatten(0, -3), points, paths.linear)
        return paths.response(values.unflatten(1, self._shape[1:]), offsets)

    def _mean_along(self, fibres: Fibres) -> Tensor:
        """By a few mirrored pairs of draws. They leave only what the map adds to chance."""
        update, features, half = self.bank.update, self._along(fibres), ROUGH_DRAWS // 2
        assert update is not None
        moves = torch.einsum("...qkl,...rk->...qrl", features, update.directions)
        spread = self.bank.centred[:half] @ features - update.loadings[..., None, :half, :] @ moves
        centre = torch.einsum("...qkl,...k->...ql", features, update.mean)[..., None, :]
        return self._mapped(fibres, centre + torch.cat([spread, -spread], -2)).mean(0)

    def _before_the_shape(self) -> Tensor:
        """`... x q x S` responses by the Gaussian rule alone."""
        centre, paths = self.bank.latent_mean(self.features, self.tails), self.bank.paths
        return paths.response(centre[..., None] + self.bank.deviations(self.features, self.tails), paths.offsets)

    @property
    def mean(self) -> Tensor:
        bank = self.bank
        if bank.paths.is_affine:
            return self._result(bank.paths.response(bank.latent_mean(self.features, self.tails)))
        if bank.paths.fibres is not None:
            return self._result(self._mean_along(bank.paths.fibres))
        return super().mean if bank.system.kinds else self._result(self._before_the_shape().mean(-1))

    @property
    def variance(self) -> Tensor:
        """By the Gaussian rule, before the shape is restored."""
        bank, paths = self.bank, self.bank.paths
        if paths.is_affine or (bank.is_linear and paths.limits == UNBOUNDED):
            expected = paths.response(bank.latent_mean(self.features, self.tails))
            variance = paths.scale**2 * bank.deviations(self.features, self.tails).square().mean(-1)
        else:
            variance, expected = torch.var_mean(self._before_the_shape(), -1, correction=0)
        variance = variance if self.outcome is None else variance + self.outcome.variance(expected)
        return self._result(variance.expand(self._shape[1:]))

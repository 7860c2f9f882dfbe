"""The MAP and posterior quantiles as one module, by operations that every exporter takes."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torchmaxmod.common.modules import device_only
from torchmaxmod.constraints.shapes import UNBOUNDED
from torchmaxmod.layers.frozen import Frozen
from torchmaxmod.problem.noise import Profile


class FrozenBands(nn.Module):
    """Evaluates the `mode` and all `draws`, and sorts the latter.

    Args:
        mode: With one output.
        draws: With an output for each draw.
        levels: Of the quantiles.
        outcomes: Turns sorted draws into new observations, if the quantiles are of those.
    """

    ranks: Tensor
    shares: Tensor

    def __init__(self, mode: Frozen, draws: Frozen, levels: Tensor, outcomes: "FrozenOutcomes | None") -> None:
        super().__init__()
        self.mode, self.draws, self.outcomes = mode, draws, outcomes
        count = len(draws.coefficients)
        places = (levels * count - 1 / 2).clamp(0, count - 1)
        if outcomes is not None and outcomes.is_discrete:
            places = places.round()
        self.register_buffer("ranks", torch.stack([places.floor(), places.ceil()]).long())
        self.register_buffer("shares", places.frac())

    def forward(self, X: Tensor) -> Tensor:
        """`... x D -> ... x (1 + q)`, in the float type of `X`."""
        points = self.mode.points(X)
        ordered = self.draws.at(self.draws.points(X)).sort(1).values
        if self.outcomes is not None:
            ordered = self.outcomes(ordered, points.reshape(-1, points.shape[-1])).sort(1).values
        below, above = (ordered.index_select(1, ranks) for ranks in self.ranks.unbind())
        values = torch.cat([self.mode.at(points), below + self.shares * (above - below)], 1)
        values = values.reshape(*points.shape[:-1], 1 + self.shares.shape[0])
        return values.to(X.dtype) if X.is_floating_point() else values

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(device_only(fn), recurse)


class FrozenSpread(nn.Module):
    """The square root of a new observation's dispersion: a `level` times any `profile`, plus the squares of `runs`."""

    level: Tensor

    def __init__(self, level: Tensor, profile: Profile | None, runs: Frozen | None) -> None:
        super().__init__()
        self.register_buffer("level", level.detach().clone())
        self.mean = None if profile is None else Frozen(profile.mean_basis, profile.mean, UNBOUNDED)
        self.log_variance = None if profile is None else Frozen(profile.basis, profile.log_variance, UNBOUNDED)
        self.runs = runs

    def forward(self, points: Tensor) -> Tensor:
        """`n x D -> n x 1`."""
        dispersion = self.level * torch.ones_like(points[:, :1])
        if self.mean is not None and self.log_variance is not None:
            mean = self.mean.at(points)
            size = mean.abs()  # Some runtimes of ONNX have no asinh in float64.
            with_mean = torch.cat([points, mean.sign() * (size + (1 + size * size).sqrt()).log()], 1)
            dispersion = dispersion * self.log_variance.at(with_mean).exp()
        if self.runs is not None:
            dispersion = dispersion + self.runs.at(points).square().sum(1, keepdim=True)
        return dispersion.sqrt()


class FrozenOutcomes(nn.Module):
    """New observations, interpolated in a table, which serves every family alike.

    Each sorted draw has an error of a fixed rank, and the pairs fill the unit square evenly. So the quantiles of the
    results are those of the mixture over the draws, to about a fiftieth of its sd.

    Args:
        table: The observations, `responses x spreads x draws`.
        responses: The expected responses of the table.
        spreads: Its values of `spread`.
        spread: Of the errors.
        limits: Of an observation.
        is_discrete: Whether observations are whole numbers.
    """

    table: Tensor
    responses: Tensor
    spreads: Tensor
    limits: Tensor

    def __init__(
        self,
        table: Tensor,
        responses: Tensor,
        spreads: Tensor,
        spread: FrozenSpread,
        limits: tuple[float, float],
        is_discrete: bool,
    ) -> None:
        super().__init__()
        self.spread, self.is_discrete = spread, is_discrete
        tables = {
            "table": table,
            "responses": responses,
            "spreads": spreads,
            "limits": table.new_tensor(limits).nan_to_num(),
        }
        for name, own in tables.items():
            self.register_buffer(name, own.contiguous())

    def forward(self, ordered: Tensor, points: Tensor) -> Tensor:
        """For `n x S` sorted draws at `n x D` points."""
        (row, across), (column, along) = _located(self.responses, ordered), _located(self.spreads, self.spread(points))
        _, columns, count = self.table.shape
        first = (row * columns + column) * count + torch.arange(count, device=ordered.device)
        corners = [
            self.table.flatten()[first + (down * columns + right) * count] for down in (0, 1) for right in (0, 1)
        ]
        low, high = (left + along * (right - left) for left, right in (corners[:2], corners[2:]))
        values = (low + across * (high - low)).clamp(*self.limits.unbind())
        return values.round() if self.is_discrete else values


def _located(nodes: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The cell of each value, by halving, and its position there. The outer cells go on for ever."""
    cell, last = (values > math.inf).long(), nodes.shape[0] - 2
    for power in reversed(range(last.bit_length())):
        further = (cell + 2**power).clamp_max(last)
        cell = torch.where(nodes[further] <= values, further, cell)
    return cell, (values - nodes[cell]) / (nodes[cell + 1] - nodes[cell])

"""Where along a monotone input the function reaches a target: calibration, or the dose for a given response."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.common.arguments import plain
from torchmaxmod.common.numerics import CHUNK_ENTRIES, SHORT_AXIS
from torchmaxmod.common.types import Numbers, Table
from torchmaxmod.constraints.shapes import Derivative
from torchmaxmod.errors import InputError
from torchmaxmod.gp.solution import Solution
from torchmaxmod.models.posterior import as_levels
from torchmaxmod.models.queries import checked_points
from torchmaxmod.paths.paths import Paths
from torchmaxmod.problem.problem import Problem
from torchmaxmod.sampling.draws import Draws


@dataclass(frozen=True)
class Crossing:
    """The result of `ConstrainedGP.solve_for`, in the input's own units; for a date, in days since 1970.

    A function that does not reach the target has `inf` if it would need a larger value of the input, and `-inf` if a
    smaller one. Under `extrapolation="trend"` it is followed for 1,000 times the data's range, and otherwise within the
    domain. Below, `...` stands for the rows of `at`.

    Attributes:
        value: Where the MAP reaches the target, `...`.
        samples: Where each draw does, `num_samples x ...`.
    """

    value: Tensor
    samples: Tensor

    @property
    def never(self) -> Tensor:
        """The share of draws that do not reach the target, `...`."""
        return self.samples.isinf().double().mean(0)

    @property
    def mean(self) -> Tensor:
        """Over the draws that reach the target, `...`; NaN if none does."""
        return self.samples.where(self.samples.isfinite(), math.nan).nanmean(0)

    def quantile(self, value: Numbers) -> Tensor:
        """Over all draws, `...` or `levels x ...`. An interval's end is infinite where the rows leave it open."""
        levels = as_levels(value, self.samples.device)
        return self.samples.sort(0).values[(levels * len(self.samples)).long()]


def direction_of(problem: Problem, dim: int) -> int:
    """1 if the constraints make the function rise along an input, and -1 if they make it fall."""
    label = problem.columns.labels()[dim]
    if problem.columns.types[dim].levels:
        raise InputError(f"solve_for names {label}, which has levels and nothing between them. Predict at each.")
    for shape in problem.constraints:
        if isinstance(shape, Derivative) and shape.order == 1 and shape.covers(dim):
            is_whole = shape.stretch[0] <= problem.domain[0, dim] and problem.domain[1, dim] <= shape.stretch[1]
            if is_whole and (shape.limits[0] >= 0 or shape.limits[1] <= 0):
                return 1 if shape.limits[0] >= 0 else -1
    raise InputError(
        f"The function could reach the target at several values of {label}. Fit with Increasing or Decreasing on it."
    )


@torch.no_grad()
def _crossings(
    paths: Paths, coefficients: Tensor, X: Tensor, dim: int, sign: int, target: float, ends: Tensor
) -> Tensor:
    """For `S x size` functions and `... x D` points, the least value of an input that reaches `target`: `S x ...`.

    Those that do not reach it within the `ends` of the domain are followed along their tails.
    """
    points = X.reshape(-1, X.shape[-1])
    found = _along(paths, coefficients, points, dim, sign, target, _cut(paths.basis.knots.get(dim, ends), SHORT_AXIS))
    for side, outwards in enumerate((-1, 1)):
        is_past = found == outwards * math.inf
        if paths.tails is not None and dim in paths.tails.dims and (rows := is_past.any(0)).any():
            tail = paths.tails.at(dim, side)
            line = tail.end + tail.unit * _cut(tail.nodes, SHORT_AXIS // 2)
            further = _along(paths, coefficients, points[rows], dim, outwards * sign, target, line)
            found[:, rows] = further.where(is_past[:, rows] & further.isfinite(), found[:, rows])
    return found.reshape(len(coefficients), *X.shape[:-1])


def _cut(knots: Tensor, parts: int) -> Tensor:
    """With each cell cut into so many `parts`, within which a function can be taken to be straight."""
    shares = torch.arange(parts, device=knots.device).to(knots) / parts
    return torch.cat([knots[:-1, None].lerp(knots[1:, None], shares).flatten(), knots[-1:]])


def _along(paths: Paths, coefficients: Tensor, X: Tensor, dim: int, sign: int, target: float, line: Tensor) -> Tensor:
    """The first place on a `line`, along which `sign` times the function rises, that reaches `target`: `S x n`."""
    found = []
    for rows in X.split(max(1, CHUNK_ENTRIES // (len(line) * len(coefficients)))):
        points = rows[:, None].repeat(1, len(line), 1)
        points[..., dim] = line
        excess = sign * (paths(coefficients, points) - target)
        cell = (excess < 0).sum(-1, keepdim=True).clamp(1, len(line) - 1)
        before, after, cell = excess.gather(-1, cell - 1)[..., 0], excess.gather(-1, cell)[..., 0], cell[..., 0]
        places = line[cell - 1].lerp(line[cell], (before / (before - after)).nan_to_num(0.0).clamp(0, 1))
        found.append(places.masked_fill(excess[..., 0] > 0, -math.inf).masked_fill(excess[..., -1] < 0, math.inf))
    return torch.cat(found, 1)


def checked_target(problem: Problem, target: Any) -> float:
    if isinstance(target := plain(target), bool) or not isinstance(target, int | float) or not math.isfinite(target):
        raise InputError(f"solve_for takes one finite target, not {target!r}. Call it for each.")
    if problem.link(problem.domain.new_tensor(target)).isnan():
        raise InputError(
            f"No response is {target:g} under the {problem.link.name} link. Give it in the units of predict."
        )
    return target


def starting_points(problem: Problem, dim: int, at: Table | None) -> Tensor:
    """The rows `at`, with the input that is solved for at the lower end of its domain."""
    if at is None and len(problem.columns.types) > 1:
        raise InputError("The answer depends on the other inputs, so pass at=: rows with a value in every column.")
    X = problem.domain[:1] if at is None else checked_points(at, problem, "trend").detach().double()
    axis = problem.output_axis
    if at is not None and axis is not None and dim == axis.dim and not axis.is_long(at, problem.columns):
        X = X[..., 0, :]  # One answer for each curve.
    if dim in (marked := problem.columns.marked):  # A blank there stands for the answer, and is no gap.
        X = X.index_fill(-1, X.new_tensor([len(problem.columns.types) + marked.index(dim)], dtype=torch.long), 0.0)
    return X.index_fill(-1, X.new_tensor([dim], dtype=torch.long), problem.domain[0, dim])


def crossing(solution: Solution, paths: Paths, draws: Draws, X: Tensor, dim: int, sign: int, target: float) -> Crossing:
    """Where the MAP and each draw reach `target`."""
    mode, ends = solution.mode.coefficients[None], solution.problem.domain[:, dim]
    return Crossing(
        _crossings(paths, mode, X, dim, sign, target, ends)[0],
        _crossings(draws.paths(paths), draws.coefficients, X, dim, sign, target, ends),
    )

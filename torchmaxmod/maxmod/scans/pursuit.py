"""Finds ridge functions: `y = Σ_j a_j(x_j) + Σ_r g_r(Σ_j h_rj(x_j))`, with a spline for each `a`, `g` and `h`.

A spline's parameters are the slopes of its control polygon, so a monotone one only needs their signs kept. They are
fitted by Gauss-Newton steps in that box. Each spline has two normal priors, on its mean slope and on its bends, whose
precisions follow MacKay's rule (1992). Those switch off the inputs that a ridge does not need. Ridges are added one at
a time, from directions in which the residuals curve most (Li, 1992).
"""

import dataclasses
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.gridless import RidgeBlock
from torchmaxmod.common import settings
from torchmaxmod.common.deadline import Deadline
from torchmaxmod.common.linalg import steady_root, symmetric_product
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.newton import ascend
from torchmaxmod.gp.noise import LEARNT_FLOOR
from torchmaxmod.maxmod.scans.ridge_design import Design, from_slopes

MOST_RIDGES = 12  # The cost of a step grows with the square of their number, and later ridges gain little.
FIRST_RISE = 0.02  # A slope that must not be negative starts at this and not on its bound.
FIRMNESS = 0.02  # The prior on a precision is worth this many parameters, which keeps one that has no use finite.
STEPS_PER_ROUND = 4  # So many steps are made between two updates of the priors' precisions.
LEAST_VARIANCES = [[1e-2], [1e-4]]  # Of a curve's slope and of its bends. Smaller ones count as none.
JITTER = 1e-6  # It keeps a constant index, and the constant's covariance, from being singular.


@dataclass(frozen=True)
class Ridges:
    """A fit. Its parameters `x` are the level and the `a_j`, and then for each ridge its `h_rj` and its `g_r`.

    Attributes:
        counts: The number of parameters of each spline; the level counts as one.
        is_rising: For each spline, whether its slopes may not be negative.
        precisions: Of the mean slope and of the bends of each spline, `2 x splines`.
    """

    design: Design
    x: np.ndarray
    counts: tuple[int, ...]
    is_rising: tuple[bool, ...]
    precisions: Tensor
    noise: float

    @classmethod
    def without_any(cls, design: Design) -> "Ridges":
        counts = (1, *(len(axis) - 1 for axis in design.additive_axes.values()))
        rising = (False, *(bool(design.signs.get(dim)) for dim in design.additive_axes))
        precisions = design.data.y.new_ones(2, len(counts))
        return cls(design, np.zeros(sum(counts)), counts, rising, precisions, settings.FIRST_NOISE)

    @cached_property
    def _split(self) -> tuple[Tensor, Tensor, Tensor]:
        """The additive parameters, and for each ridge those of its index and those of its curve."""
        design, x = self.design, torch.from_numpy(self.x).to(self.precisions)
        first, inner, outer = design.additive.shape[1], design.inner.shape[1], design.outer_table.shape[1]
        ridges = x[first:].view(-1, inner + outer)
        return x[:first], ridges[:, :inner], ridges[:, inner:]

    @property
    def count(self) -> int:
        """The number of ridges."""
        _, indices, _ = self._split
        return len(indices)

    @cached_property
    def _outer(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.design.outer(self._split[1])

    @cached_property
    def residuals(self) -> Tensor:
        additive, _, curves = self._split
        return self.design.rows.y - self.design.additive @ additive - self._outer[0].flatten(1) @ curves.flatten()

    @cached_property
    def _prior(self) -> Tensor:
        """The precision of all parameters."""
        penalties, owners = _penalties(self.counts, self.precisions.device)
        return (penalties * self.precisions[:, owners, None]).sum(0)

    @cached_property
    def misfit(self) -> float:
        return float(self.design.rows.weights @ self.residuals.square())

    @cached_property
    def value(self) -> float:
        """The log posterior, up to a constant."""
        x = torch.from_numpy(self.x).to(self.precisions)
        return -(self.misfit / self.noise + float(x @ self._prior @ x)) / 2

    @cached_property
    def _linearised(self) -> tuple[Tensor, Tensor]:
        """The gradient of `value`, and the Gauss-Newton curvature."""
        design, (features, by_place, by_rate), curves = self.design, self._outer, self._split[2]
        by_index = design.inner[:, None] * (by_place * curves).sum(2, keepdim=True)
        if design.has_slopes:
            by_index = by_index + design.inner_slopes[:, None] * (by_rate * curves).sum(2, keepdim=True)
        jacobian = torch.cat([design.additive, torch.cat([by_index, features], 2).flatten(1)], 1)
        weighted, x = jacobian.mT * (design.rows.weights / self.noise), torch.from_numpy(self.x).to(jacobian)
        return weighted @ self.residuals - self._prior @ x, symmetric_product(weighted, jacobian) + self._prior

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        return self._linearised[0].cpu().numpy(), self._linearised[1].cpu().numpy()

    @cached_property
    def _root(self) -> Tensor:
        return steady_root(self._linearised[1])

    @cached_property
    def _covariance(self) -> Tensor:
        return torch.cholesky_inverse(self._root)

    @cached_property
    def log_likelihood(self) -> float:
        """The log marginal likelihood, by Laplace's method."""
        data, volume = self.design.rows, (steady_root(self._prior).diagonal() / self._root.diagonal()).log().sum()
        return self.value + float(volume + (data.log_weights - data.count * math.log(2 * math.pi * self.noise)) / 2)

    def at(self, x: np.ndarray) -> "Ridges":
        moved = dataclasses.replace(self, x=x)
        vars(moved)["_prior"] = self._prior
        return moved

    def fitted(self, rounds: int, deadline: Deadline) -> "Ridges":
        """After at most so many `rounds`, each of a few Gauss-Newton steps and then MacKay's rule."""
        low = np.repeat(np.where(self.is_rising, 0.0, -np.inf), self.counts)
        box, best = np.stack([low, np.full_like(low, np.inf)]), None
        for _ in range(rounds):
            start = self if best is None else best.with_new_precisions()
            new = ascend(start.at, start, box, range(STEPS_PER_ROUND), 1.0)
            if best is not None and new.log_likelihood < best.log_likelihood + settings.DECISIVE / 2:
                return max(new, best, key=lambda fit: fit.log_likelihood)
            best = new
            if deadline.passed:
                break
        return best or self

    def with_new_precisions(self) -> "Ridges":
        penalties, owners = _penalties(self.counts, self.precisions.device)
        x, blank = torch.from_numpy(self.x).to(penalties), torch.zeros_like(self.precisions)
        # Far outliers in an input make its slopes huge and all but equal, so rounding can leave their bends below zero.
        squares = blank.index_add(1, owners, x * (penalties @ x)).clamp_min(0)
        unsettled = self.precisions * blank.index_add(1, owners, (penalties * self._covariance).sum(2))
        counts = blank.new_tensor(self.counts)
        settled = (torch.stack([torch.ones_like(counts), counts - 1]) - unsettled).clamp_min(0)
        least = blank.new_tensor(LEAST_VARIANCES)
        precisions = (settled + FIRMNESS) / (squares + FIRMNESS * least)
        freedom = max(self.design.rows.count - float(settled.sum()), 1.0)
        return dataclasses.replace(self, precisions=precisions, noise=max(self.misfit / freedom, LEARNT_FLOOR))

    def grown(self, deadline: Deadline) -> "Ridges":
        """With more ridges, for as long as each raises the marginal likelihood by more than it slows the search."""
        found = self
        while found.count < MOST_RIDGES and found.noise > LEARNT_FLOOR and not deadline.passed:
            grown = found.with_one_more(deadline)
            if grown.log_likelihood < found.log_likelihood + settings.DECISIVE * grown.count:
                break
            found = grown
        return found

    def with_one_more(self, deadline: Deadline) -> "Ridges":
        """With one more ridge: the better of the two most promising starts."""
        starts = sorted(self._directions(), key=self._promise, reverse=True)[:2]
        settled = self.with_new_precisions()
        tried = [settled.with_ridge(slopes).fitted(1, deadline) for slopes in starts]
        return max(tried, key=lambda fit: fit.log_likelihood).fitted(settings.WARM_ITERATIONS, deadline)

    def _directions(self) -> Iterator[Tensor]:
        """Starts for a new ridge: the parameters of some straight indices with an sd of 1.

        They lie along the trend of y, and along the directions in which the residuals curve most, which are the leading
        eigenvectors of `Σ w r x xᵀ` (Li, 1992). Each is bent to rise along every monotone input.
        """
        design, rows, input_of_parameter = self.design, self.design.rows, self.design.inner_owners
        # With all its parameters at 1, an input's spline is a straight line. An observed slope sees that line's slope.
        blank = design.inner.new_zeros(rows.count, len(design.inner_axes))
        lines, slopes = (blank.index_add(1, input_of_parameter, part) for part in (design.inner, design.inner_slopes))
        sds = lines.std(0).clamp_min(1e-300)
        lines, slopes, is_value = lines / sds, slopes / sds, rows.of_constant[:, None]
        trend = (rows.weights * rows.y) @ (is_value * lines + slopes)
        # Of the product of two lines a and b, a value sees `a b`, and a slope `a' b + a b'`.
        half = ((is_value * lines / 2 + slopes).mT * rows.weights * self.residuals) @ lines
        values, vectors = torch.linalg.eigh(half + half.mT)
        first, second, third = vectors.mT[values.abs().argsort(descending=True)[:3]]
        is_monotone = torch.tensor([bool(design.signs[dim]) for dim in design.inner_axes], device=lines.device)
        for direction in (trend, first, second, third, first + second, first - second):
            for own in (direction, -direction) if is_monotone.any() else (direction,):
                own = torch.where(is_monotone, own.clamp_min(0) + FIRST_RISE * own.abs().max(), own)
                yield (own / sds / (lines @ own).std().clamp_min(1e-300))[input_of_parameter]

    def _promise(self, slopes: Tensor) -> float:
        """How much of the residuals a curve in one index explains, beyond what the additive part can."""
        design, index = self.design, self.design.inner @ slopes
        roots, first = design.rows.weights.sqrt()[:, None], design.additive.shape[1]
        values = torch.stack([index**2, index**3, (2 * index).sin(), (2 * index).cos()])
        rates = torch.stack([2 * index, 3 * index**2, 2 * (2 * index).cos(), -2 * (2 * index).sin()])
        curves = roots * (values * design.rows.of_constant + rates * (design.inner_slopes @ slopes)).mT
        crossed = (roots * design.additive).mT @ curves / self.noise
        known = torch.linalg.solve_triangular(self._root[:first, :first], crossed, upper=False)
        pull = curves.mT @ (roots[:, 0] * self.residuals)
        return float(pull @ torch.linalg.pinv(curves.mT @ curves - self.noise * known.mT @ known) @ pull)

    def with_ridge(self, slopes: Tensor) -> "Ridges":
        design, steps = self.design, self.design.outer_table.shape[1]
        counts = (*(len(axis) - 1 for axis in design.inner_axes.values()), steps)
        rising = [bool(design.signs[dim]) for dim in design.inner_axes]
        precision = 1 / slopes.square().mean()  # A spline starts out nearly straight.
        precisions = (slopes.new_tensor([[1.0], [10.0]]) * precision).repeat(1, len(counts))
        precisions[:, -1] = slopes.new_tensor([1.0, 3.0])
        return Ridges(
            design,
            np.r_[self.x, slopes.cpu().numpy(), np.full(steps, FIRST_RISE)],
            self.counts + counts,
            (*self.is_rising, *rising, any(rising)),
            torch.cat([self.precisions, precisions], 1),
            self.noise,
        )

    def on(self, data: Data) -> "Ridges":
        """The same parameters, for other rows."""
        return dataclasses.replace(self, design=dataclasses.replace(self.design, data=data))

    def finer(self, discrete: Collection[int]) -> "Ridges":
        """The same function with every cell halved."""
        old, new = self.design, self.design.finer(discrete)
        additive, inner = (
            [(axis, finer[dim]) for dim, axis in axes.items()]
            for axes, finer in ((old.additive_axes, new.additive_axes), (old.inner_axes, new.inner_axes))
        )
        pairs = additive + [*inner, (old.outer_axis, new.outer_axis)] * self.count
        level, *parts = torch.from_numpy(self.x).to(self.precisions).split(self.counts)
        for place, (coarse, fine) in enumerate(pairs):
            places, to_control, _ = fine.polygon
            control = to_control @ coarse.resample(from_slopes(coarse) @ parts[place], 0, fine.knots)
            parts[place] = control.diff() / places.diff() * (places[-1] - places[0])
        x, counts = torch.cat([level, *parts]).cpu().numpy(), (1, *map(len, parts))
        x = np.where(np.repeat(self.is_rising, counts), x.clip(0), x)
        return dataclasses.replace(self, design=new, x=x, counts=counts)

    def _used_inputs(self) -> list[int]:
        """The inputs of the indices without which the misfit would rise decisively."""
        design, used = self.design, []
        dims = [-1, *design.additive_axes, *[*design.inner_axes, -1] * self.count]
        for dim in design.inner_axes:
            without = self.at(self.x * (np.repeat(dims, self.counts) != dim))
            if without.misfit > self.misfit + 2 * settings.DECISIVE * self.noise:
                used.append(dim)
        return used

    def block(self, kept: Collection[int]) -> tuple[RidgeBlock, float]:
        """The fit with its indices fixed; and by how many nats fixing them flatters the marginal likelihood.

        The `a_j` of the ridges' inputs become the index of one more ridge, which is all but straight. A ridge that has
        to rise may rely on them to take its trend away again, so the grids could not be left to find them. An input
        that is not `kept` stays only if it moves the fit at all.
        """
        design, (additive, indices, _) = self.design, self._split
        places = torch.arange(len(self.x), device=indices.device)
        ridges = places[len(additive) :].view(self.count, -1)
        fixed, outer = (
            torch.cat([places[1 : len(additive)], ridges[:, : indices.shape[1]].flatten()]),
            ridges[:, indices.shape[1] :],
        )
        prior, covariance = self._prior[fixed][:, fixed], self._covariance[fixed][:, fixed]
        x = torch.from_numpy(self.x).to(prior)[fixed]
        flattery = x @ prior @ x / 2 - (steady_root(prior).diagonal() * steady_root(covariance).diagonal()).log().sum()

        curves = dict(
            zip(design.additive_axes, additive[1:].split(self.counts[1 : 1 + len(design.additive_axes)]), strict=True)
        )
        slopes = indices.mT.split([len(axis) - 1 for axis in design.inner_axes.values()])
        axes, tables, total, used = dict[int, Axis](), [], 0 * design.data.y, self._used_inputs()
        for (dim, axis), own in zip(design.inner_axes.items(), slopes, strict=True):
            if dim not in kept and dim not in used:
                continue
            axes[dim] = design.additive_axes[dim]
            curve = design.table(dim, axes[dim]) @ curves[dim]
            tables.append(
                torch.cat([axis.resample(design.table(dim, axis) @ own, 0, axes[dim].knots), curve[:, None]], 1)
            )
            total = total + axes[dim].features(design.data.X[:, dim]) @ curve
        table, sd = torch.cat(tables), total.std().clamp_min(JITTER)
        table[:, -1] /= sd
        identity = torch.eye(outer.shape[1], dtype=sd.dtype, device=sd.device)
        roots = [
            torch.linalg.solve_triangular(steady_root(self._prior[own][:, own]).mT, identity, upper=True)
            for own in outer
        ]
        roots.append(sd * steady_root(1 + JITTER * identity))
        parts = [table, design.outer_axis.knots, design.outer_table @ torch.stack(roots)]
        return RidgeBlock(axes, parts, spent=len(fixed) - float((prior * covariance).sum())), float(flattery)


def _penalties(counts: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    """The quadratic forms of the mean slopes and of the bends, `2 x p x p`; and the spline of each parameter."""
    forms = {}
    for count in set(counts):
        steps = torch.eye(count, dtype=torch.float64, device=device).diff(dim=0)
        turns = steps.diff(dim=0) if count > 1 else steps
        forms[count] = steps.new_full((count, count), count**-2), steps.mT @ steps + count * turns.mT @ turns
    penalties = torch.stack([torch.block_diag(*(forms[count][kind] for count in counts)) for kind in (0, 1)])
    return penalties, torch.repeat_interleave(torch.tensor(counts, device=device))

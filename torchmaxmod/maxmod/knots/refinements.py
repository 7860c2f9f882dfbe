"""Ever finer knots for one input, and how much of its effect each set of them would miss."""

import math

import numpy as np
import scipy.interpolate
import torch
from torch import Tensor

from torchmaxmod.basis import mesh
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.spline import without_far_weights
from torchmaxmod.common import settings
from torchmaxmod.kernels.anova import Anova
from torchmaxmod.kernels.parameters import VARIANCE
from torchmaxmod.maxmod.knots.inputs import Input


class Refinements:
    """A sequence of nested axes, numbered by their *level* from 0 on, and worked out as they are asked for.

    With the effect's covariance K at some probes, the features Φ of an axis there and the rows' masses M, least squares
    leaves the variance `tr MK - tr (ΦᵀMΦ)⁻¹ ΦᵀMKMΦ`. The next knots split the cells where interpolation errs most.

    Args:
        kernel: The pilot's.
        dim: The input.
        column: Its rows.
        first: The axis of level 0.
        probes: The places among which new knots are chosen.
        estimate: For hats, an axis and the effect's values on it, since the kernel cannot tell where it bends or steps.

    Attributes:
        variance: That of the whole effect, as a share of the input's variance in the kernel, like all errors here.
        distances: For each level, that of its new knot from the old ones, as a share of the range.
    """

    def __init__(
        self,
        kernel: Anova,
        dim: int,
        column: Input,
        first: Axis,
        probes: Tensor,
        estimate: tuple[Axis, Tensor] | None = None,
    ) -> None:
        self.first, self.points = first, column.joined(first.knots, probes)
        self._is_graded = first.smooth and not column.is_even
        # Between its values only a season says what an input does, so far more knots would only resolve the prior.
        has_season = any(cycle.dim == dim for cycle in kernel.cycles)
        self._most = math.inf if has_season else max(2 * len(column.values), settings.QUICK_KNOTS)
        cell, position = Axis(self.points).locate(column.values)
        mass = torch.full_like(self.points, 0.5)  # Gaps between the rows count a little too.
        mass.index_add_(0, torch.cat([cell, cell + 1]), torch.cat([1 - position, position]) * column.repeats.repeat(2))
        covariance = kernel.correlation(dim, self.points)
        if estimate is not None:
            effect = estimate[0].resample(estimate[1], 0, self.points) * (-kernel.raw[VARIANCE, dim] / 2).exp()
            covariance = torch.addr(covariance, effect - effect.mean(), effect - effect.mean())
        self._x, self._mass, self._covariance = (t.cpu().numpy() for t in (self.points, mass / mass.sum(), covariance))
        self.variance = float(self._mass @ self._covariance.diagonal() - self._mass @ self._covariance @ self._mass)
        self.distances: list[float] = []
        self._chosen: list[np.ndarray] = []  # For each level, which probes are its knots.
        self._errors: list[float] = []
        self._misfit: np.ndarray | None = None  # The last level's error of interpolation at each probe.
        self._share = 1 / 3  # The error of least squares over that of interpolation; this is typical for a long axis.
        self._add_level(np.searchsorted(self._x, first.knots.cpu().numpy()), 0.0)

    @classmethod
    def beyond(
        cls, kernel: Anova, dim: int, column: Input, first: Axis, seen: Axis, effect: Tensor | None = None
    ) -> "Refinements":
        """With knots anywhere, for a kernel that was trained on the axis `seen` and found any `effect` there."""
        probes = _probes(column, first, seen, effect is not None, kernel.placement.corners(dim))
        return cls(kernel, dim, column, first, probes, None if effect is None else (seen, effect))

    def error(self, level: int) -> float | None:
        """What the axis of that level leaves unresolved; `None` if there is no such level."""
        while len(self._errors) <= level and self._misfit is not None and len(self._chosen[-1]) < self._most:
            misfit, self._misfit = self._misfit, None
            self._split(self._chosen[-1], misfit)
        return self._errors[level] if level < len(self._errors) else None

    def size(self, level: int) -> int:
        return len(self._chosen[level])

    def axis(self, level: int) -> Axis:
        return Axis(self.points[torch.from_numpy(self._chosen[level])], self.first.smooth) if level else self.first

    def _split(self, chosen: np.ndarray, misfit: np.ndarray) -> None:
        """Add the next level: one more knot, or on a long axis several, so that levels stay few."""
        x, sums, places = self._x, np.add.reduceat(misfit, chosen[:-1]), []
        for cell in (cell for cell in np.argsort(-sums, kind="stable") if sums[cell] > 0):
            left, right = chosen[cell : cell + 2]
            place = left + np.searchsorted(misfit[left:right].cumsum(), sums[cell] / 2)
            places.append((place, min(x[place] - x[left], x[right] - x[place]) / (x[-1] - x[0])))
        count = max(len(chosen) // settings.FEW_KNOTS, 1)
        for start in range(0, len(places), count):
            new, distances = zip(*places[start : start + count], strict=True)
            finer = np.union1d(chosen, new)
            if self._is_graded:  # Each knot that grading asks for goes to the nearest probe.
                finer = np.unique(np.searchsorted((x[:-1] + x[1:]) / 2, mesh.graded(x[finer])))
            if self._add_level(finer, distances[0]):
                return

    def _add_level(self, chosen: np.ndarray, distance: float) -> bool:
        """Make the `chosen` probes the knots of the next level, unless a spline on them would overshoot."""
        K, mass, x = self._covariance, self._mass, self._x
        is_short = len(chosen) <= settings.FEW_KNOTS
        if is_short or self.first.smooth:
            degree = min(len(chosen) - 1, 3) if self.first.smooth else 1
            spline = scipy.interpolate.make_interp_spline(x[chosen], np.eye(len(chosen)), degree, check_finite=False)
            middles = (x[chosen[:-1]] + x[chosen[1:]]) / 2  # A wide cell may hold no probe.
            if self._chosen and np.abs(spline(middles)).sum(1).max() > settings.OVERSHOOT:
                return False
            features = without_far_weights(torch.from_numpy(spline(x))).numpy()
            misfit = K.diagonal() + (features * (features @ K[np.ix_(chosen, chosen)] - 2 * K[:, chosen])).sum(1)
        else:
            misfit = _misfit_of_hats(K, x, chosen)
        misfit[chosen] = 0
        self._misfit = mass * misfit.clip(0)
        if is_short:  # On longer axes least squares leaves a steady share of what interpolation does.
            weighted = features.T * mass
            left = mass @ K.diagonal() - np.linalg.solve(weighted @ features, weighted @ K @ weighted.T).trace()
            self._share = min(max(left, 0.0) / max(self._misfit.sum(), 1e-300), 1.0)
        self._chosen.append(chosen)
        self._errors.append(float(self._share * self._misfit.sum()))
        self.distances.append(float(distance))
        return True


def _probes(column: Input, first: Axis, seen: Axis, has_estimate: bool, corners: Tensor) -> Tensor:
    """The places among which new knots are chosen: denser than `first`, and at least as dense as `seen`."""
    count = max(2 * settings.PILOT_KNOTS, 4 * len(first))
    probes = column.spread(count + 1, first.smooth)
    if not (first.smooth or column.discrete):  # Hats at the rows alone would join them by straight lines.
        probes = torch.cat([probes, column.between_values(count), column.past_values(), corners])
    if len(seen) > len(probes):
        return seen.knots if first.smooth else torch.cat([probes, seen.knots])
    return torch.cat([probes, seen.knots]) if has_estimate else probes


def _misfit_of_hats(K: np.ndarray, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """At each of `x`, the variance of the function less its chord between the two nearest `chosen` points."""
    here = np.arange(len(x))
    cell = np.searchsorted(chosen[1:-1], here, side="right")
    a, b = chosen[cell], chosen[cell + 1]
    t = (x - x[a]) / (x[b] - x[a])
    chord = (1 - t) ** 2 * K[a, a] + 2 * t * (1 - t) * K[a, b] + t**2 * K[b, b]
    return K.diagonal() + chord - 2 * ((1 - t) * K[a, here] + t * K[b, here])

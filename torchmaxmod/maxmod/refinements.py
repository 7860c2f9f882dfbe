"""Ever finer knots for one input, and how much of its effect each set of them would miss."""

import math

import numpy as np
import scipy.interpolate
import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod.basis.axis import Axis
from torchmaxmod.kernels.anova import VARIANCE, Anova
from torchmaxmod.maxmod.inputs import Input


class Refinements:
    """A sequence of nested axes, numbered by their *level* from 0 on, and worked out as they are asked for.

    With the effect's covariance K at some probes, the features Φ of an axis there and the rows' masses M, least squares
    leaves the variance `tr MK - tr (ΦᵀMΦ)⁻¹ ΦᵀMKMΦ`. The next knots split the cells where interpolation errs most.

    Args:
        kernel: The pilot's.
        dim: The input.
        column: Its rows.
        first: The axis of level 0.
        seen: The axis on which the pilot was trained. The probes are twice as dense.
        estimate: For a rough effect, its values on `seen`, since the kernel cannot tell where the steps are.

    Attributes:
        variance: That of the whole effect, as a share of the input's variance in the kernel, like all errors here.
        distances: For each level, that of its new knot from the old ones, as a share of the range.
    """

    def __init__(
        self, kernel: Anova, dim: int, column: Input, first: Axis, seen: Axis, estimate: Tensor | None = None
    ) -> None:
        # Doubling keeps the probes of a later schedule on the knots of an earlier one.
        doublings = max(math.ceil(math.log2(max(len(first), len(seen)) / settings.PILOT_KNOTS)), 0)
        probes = column.spread(2 * settings.PILOT_KNOTS * 2**doublings + 1, first.smooth)
        if estimate is not None and not first.smooth:
            probes = torch.cat([probes, seen.knots])
        self.first, self.points = first, column.joined(first.knots, probes)
        mass = column.repeats.to(probes) @ Axis(self.points).features(column.values) + 0.5  # Gaps count a little too.
        covariance = kernel.correlation(dim, self.points)
        if estimate is not None:
            effect = seen.resample(estimate, 0, self.points) * (-kernel.raw[VARIANCE, dim] / 2).exp()
            covariance = torch.addr(covariance, effect - effect.mean(), effect - effect.mean())
        self._x, self._mass, self._covariance = (t.cpu().numpy() for t in (self.points, mass / mass.sum(), covariance))
        self.variance = float(self._mass @ self._covariance.diagonal() - self._mass @ self._covariance @ self._mass)
        self.distances: list[float] = []
        self._chosen: list[np.ndarray] = []  # For each level, which probes are its knots.
        self._errors: list[float] = []
        self._misfit: np.ndarray | None = None  # The last level's error of interpolation at each probe.
        self._add_level(np.searchsorted(self._x, first.knots.cpu().numpy()), 0.0)

    def error(self, level: int) -> float | None:
        """What the axis of that level leaves unresolved; `None` if there is no such level."""
        while len(self._errors) <= level and self._misfit is not None:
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
            if self._add_level(np.union1d(chosen, new), distances[0]):
                return

    def _add_level(self, chosen: np.ndarray, distance: float) -> bool:
        """Make the `chosen` probes the knots of the next level, unless a spline on them would overshoot."""
        K, mass, x = self._covariance, self._mass, self._x
        degree = min(len(chosen) - 1, 3) if self.first.smooth else 1
        features = scipy.interpolate.make_interp_spline(x[chosen], np.eye(len(chosen)), degree, check_finite=False)(x)
        if self._chosen and np.abs(features).sum(1).max() > settings.OVERSHOOT:
            return False
        # Both errors come from the covariance of what interpolation misses, which keeps its digits when it is small.
        missed = K - features @ K[chosen]
        missed = missed - missed[:, chosen] @ features.T
        self._misfit = mass * missed.diagonal().clip(0)
        self._misfit[chosen] = 0
        weighted = features.T * mass
        regained = np.linalg.solve(weighted @ features, weighted @ missed @ weighted.T).trace()
        self._chosen.append(chosen)
        self._errors.append(max(float(self._misfit.sum() - regained), 0.0))
        self.distances.append(distance)
        return True

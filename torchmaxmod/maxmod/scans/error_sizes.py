"""Where the noise is larger, from the sizes of the errors on rows left out.

The logarithm of their expected size is a sum of curves, in the mean and in the inputs along which the sizes of
neighbours agree. It is fitted as a gamma regression, by reweighted least squares with the default kernel, which shrinks
a weak effect away. Absolute errors are used, and not squares, because those of skewed noise are too wild to fit.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation, functions
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common import settings
from torchmaxmod.common.numerics import NEGLIGIBLE
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.noise import HEAVIEST, LEARNT_FLOOR
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.kernels.anova import Anova
from torchmaxmod.kernels.parameters import VARIANCE
from torchmaxmod.kernels.placement import Placement
from torchmaxmod.maxmod.knots.inputs import Input
from torchmaxmod.maxmod.scans.neighbours import find_structure
from torchmaxmod.problem.noise import Profile
from torchmaxmod.problem.problem import Problem

NORMAL_SCATTER = math.pi / 2 - 1  # The variance of the size of a normal error, over its squared mean.
MOST_CURVES = 3  # A profile gains at most so many curves at a time.
MOST_PASSES = 10  # Of reweighted least squares.
LEAST_GAIN = 2.5  # A profile must gain this many nats, which is more than chance often does.
LEAST_RANGE = 1e-6  # A mean that is constant, or zero, is given this range so that it can be divided by.
LINEAR_PART = 0.01  # Scaled by this, a mean stays where asinh is linear.
LEVEL_STEPS = 4  # So many steps settle the robust mean of the errors' sizes.


class _Regression(NamedTuple):
    basis: HatBasis
    coefficients: Tensor
    log_sizes: Tensor
    gain: float  # in nats, less one for each parameter


class ErrorSizes:
    """The sizes of some errors.

    Args:
        problem: Whose errors they are.
        rows: The inputs, the sizes, and how much each says of the noise and not of the fit.
        mean_basis: That of an estimate of the function.
        mean: Its standardised coefficients.
    """

    def __init__(self, problem: Problem, rows: Data, mean_basis: HatBasis, mean: Tensor) -> None:
        X, self.sizes, self.weights = rows.X, rows.y + NEGLIGIBLE * rows.y.mean() + 1e-300, rows.weights
        self.mean_basis, self.mean = mean_basis, _for_asinh(problem, mean_basis, mean, X)
        estimate = evaluation.evaluate(mean_basis, self.mean, X).asinh()
        ends = torch.stack([estimate.min(), estimate.max() + LEAST_RANGE])
        self.X, self.domain = torch.cat([X, estimate[:, None]], 1), torch.cat([problem.domain, ends[:, None]], 1)
        self.levels = {dim: X.new_tensor(codes) for dim, codes in problem.columns.categories.items()}
        self.inputs = [Input(x, self.domain[:, dim], None, self.levels.get(dim)) for dim, x in enumerate(self.X.mT)]

    def uneven_along(self, log_sizes: Tensor | float, chance: float) -> list[int]:
        """The columns along which the sizes differ from those expected, the clearest first. The last is the mean."""
        ratios = self.sizes.log() - log_sizes
        ranks = torch.searchsorted(ratios.sort().values, ratios).to(ratios) / len(ratios)  # They ignore any outlier.
        found = [each.dims[0] for each in find_structure(self.inputs, Data(self.X, ranks), ranks, chance)]
        # Neighbours are slow to show a plain trend in the mean, which is the commonest case, so that has its own test.
        trend = torch.corrcoef(torch.stack([ranks, self.X[:, -1]]))[0, 1].nan_to_num(0) * len(ranks) ** 0.5
        last = len(self.inputs) - 1
        return found + [last] * bool(last not in found and 2 * torch.special.ndtr(-trend.abs()) < chance)

    def are_faults(self, errors: Tensor, joint: Sequence[int]) -> bool:
        """Whether neighbours share much of the signed `errors`, which are then more the fit's than noise."""
        found = find_structure(self.inputs, Data(self.X, errors), errors, settings.CLEAR, joint)
        return any(each.variance > settings.MATERIAL_TO_NOISE * errors.square().mean() for each in found)

    def profile(self, known: Iterable[int], is_known_to_vary: bool) -> Profile | None:
        """The likelier of a power of the mean, and a sum of curves in the columns that are uneven or `known` to be."""
        flat, last = torch.full_like(self.sizes, math.log(self.sizes.mean())), len(self.inputs) - 1
        for _ in range(LEVEL_STEPS):
            flat = flat + self._steps(flat).mean().log1p()
        shown = self.uneven_along(flat, settings.SUSPICION)
        if not (shown or is_known_to_vary):
            return None
        line = {last: Axis(self.domain[:, last])}
        best = power = self._regression(line, flat, flat, is_trained=False)
        left = self.uneven_along(power.log_sizes, settings.SUSPICION)
        # Columns that only stand in for the mean show nothing beside it, and get no curve.
        clearest = shown[:1] if shown[:1] != [last] else []
        if dims := list(dict.fromkeys([*known, *left[:MOST_CURVES], *clearest])):
            axes = line if last in shown else {}
            axes |= {dim: Axis(self.inputs[dim].spread(settings.PILOT_KNOTS, False)) for dim in dims}
            curves = self._regression(axes, flat, power.log_sizes if last in shown else flat, is_trained=True)
            # Its curves are the best of several, and pay for that.
            best = max(
                power, curves._replace(gain=curves.gain - math.log(1 + len(self.inputs))), key=lambda own: own.gain
            )
        # Weights that chance has made could make a true shape look false.
        if best.gain < LEAST_GAIN and not is_known_to_vary:
            return None
        level = functions.constant(best.basis, (2 * best.log_sizes).logsumexp(0) - math.log(len(flat)))
        return Profile(self.mean_basis, self.mean, best.basis, 2 * best.coefficients - level)

    def _steps(self, log_sizes: Tensor) -> Tensor:
        """The working residuals of the gamma regression."""
        return (self.sizes / log_sizes.exp()).clamp_max(settings.OUTLYING) - 1

    def _regression(self, axes: dict[int, Axis], flat: Tensor, log_sizes: Tensor, is_trained: bool) -> _Regression:
        """On the terms in `axes`, from the fit `log_sizes` on. Its gain is over the `flat` fit."""
        basis, pilot = HatBasis.on(list(zip(axes)), axes), self._untrained(list(axes), log_sizes)
        for number in range(MOST_PASSES):
            data = Data(self.X, log_sizes + self._steps(log_sizes), self.weights)
            # The first pass cuts steep parts off, so the kernel is trained once more on the second.
            fitted = pilot.on(basis, data).climbed(settings.WARM_ITERATIONS * (is_trained and number < 2))
            pilot, change = fitted.pilot, fitted.gaussian.fitted() - log_sizes
            if change.square().sum() < 2 * pilot.noise:  # That is less than a nat.
                break
            # A working residual is a relative change of the size, so its logarithm is the step that does not overshoot.
            log_sizes = log_sizes + change.clamp_min(1 / settings.OUTLYING - 1).log1p()
        log_sizes, spent = fitted.gaussian.fitted(), data.count - float(fitted.gaussian.residual_freedom()) - 1
        dispersion = float(self.weights @ self._steps(log_sizes).square()) / data.count + LEARNT_FLOOR
        gain = (self._loss(flat) - self._loss(log_sizes)) / dispersion - spent
        return _Regression(basis, fitted.gaussian.mean, log_sizes, gain)

    def _loss(self, log_sizes: Tensor) -> float:
        """Minus the gamma's quasi-likelihood. Past `OUTLYING` it goes on as `_steps` assumes."""
        excess = self.sizes.log() - log_sizes
        ratios = excess.exp().clamp_max(settings.OUTLYING)
        return float(self.weights @ (ratios * (1 + excess - ratios.log()) - excess))

    def _untrained(self, dims: list[int], log_sizes: Tensor) -> Pilot:
        placement, levels = (
            Placement.of_box(self.domain, self.levels),
            [p for p, dim in enumerate(dims) if dim in self.levels],
        )
        placement.table[dims] = Placement.of_rows(self.X[:, dims], self.domain[:, dims], levels).table
        placement.table[-1, 3:] = 0  # The mean is seen by its values alone, so that a trend goes on into a thin tail.
        kernel = Anova.at_centres(placement).changed(VARIANCE, dims, -1.0)
        return Pilot(kernel, NORMAL_SCATTER, (LEARNT_FLOOR, HEAVIEST), float(log_sizes.mean()))


def _for_asinh(problem: Problem, basis: HatBasis, mean: Tensor, X: Tensor) -> Tensor:
    """`mean` in a unit in which its asinh is about the logarithm of a response of one sign, and else about linear."""
    if problem.link.name != "identity":
        return LINEAR_PART * mean  # It is on the link's scale already.
    mean = mean + functions.constant(basis, mean.new_tensor(problem.loc / problem.scale))
    values = evaluation.evaluate(basis, mean, X)
    other_side = torch.minimum(values.max(), -values.min()).clamp_min(0)
    return mean / (other_side + values.abs().quantile(0.05) + LEAST_RANGE)  # The unit lies below most values.

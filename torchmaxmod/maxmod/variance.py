"""Where the noise is larger, from the sizes of the errors on rows left out.

The logarithm of their expected size is a sum of curves, in the mean and in the inputs along which the sizes of
neighbours agree. It is fitted as a gamma regression, by reweighted least squares with the default kernel, which shrinks
a weak effect away. Absolute errors are used, and not squares, because those of skewed noise are too wild to fit.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod._numerics import NEGLIGIBLE, TRIES
from torchmaxmod.basis import evaluation, functions
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.hyperparameters.noise import HEAVIEST, LEARNT_FLOOR
from torchmaxmod.hyperparameters.pilot import Pilot
from torchmaxmod.kernels import anova
from torchmaxmod.kernels.anova import VARIANCE, Anova
from torchmaxmod.kernels.placement import Placement
from torchmaxmod.maxmod.inputs import Input
from torchmaxmod.maxmod.residuals import find_structure
from torchmaxmod.posterior.data import Data
from torchmaxmod.problem.noise import Profile
from torchmaxmod.problem.problem import Problem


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
        ends = torch.stack([estimate.min(), estimate.max() + settings.RINGING])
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
        found = find_structure(self.inputs, Data(self.X, errors), errors, settings.SUSPICION**2, joint)
        return any(each.variance > settings.MATERIAL_TO_NOISE * errors.square().mean() for each in found)

    def profile(self, is_known_to_vary: bool) -> Profile | None:
        """Terms are added one by one, while the sizes show one more and the marginal likelihood agrees."""
        log_sizes, last = torch.full_like(self.sizes, math.log(self.sizes.mean())), len(self.inputs) - 1
        for _ in range(TRIES):
            log_sizes = log_sizes + self._steps(log_sizes).mean().log1p()
        axes: dict[int, Axis] = {}
        basis, coefficients = HatBasis({}), log_sizes[:1]
        for _ in range(settings.MOST_REPAIRS):
            shown, must_add = self.uneven_along(log_sizes, settings.SUSPICION), is_known_to_vary and not axes
            if not shown and not must_add:
                break
            # A curve is the best of several, and pays for that. A power of the mean is the simplest term, and does not.
            curves = [dim for dim in dict.fromkeys([*shown[: settings.PATIENCE], last]) if len(axes.get(dim, ())) <= 2]
            offers = [(dim, Axis(self.inputs[dim].spread(settings.PILOT_KNOTS, False))) for dim in curves]
            gains = [self._gain(*offer, log_sizes) - math.log(1 + len(self.inputs)) for offer in offers]
            if last not in axes:
                offers.append((last, Axis(self.domain[:, last])))
                gains.append(self._gain(*offers[-1], log_sizes))
            # A first term must do more than chance often does, or its weights could make a true shape look false.
            if max(gains, default=0) <= (-math.inf if must_add else 0 if axes else settings.DECISIVE / 2):
                break
            axes |= [offers[gains.index(max(gains))]]
            basis, coefficients = self._fitted(axes, log_sizes)
            log_sizes = evaluation.evaluate(basis, coefficients, self.X)
        if not axes:
            return None
        level = (2 * log_sizes).logsumexp(0) - math.log(len(log_sizes))
        return Profile(self.mean_basis, self.mean, basis, 2 * coefficients - functions.constant(basis, level))

    def _steps(self, log_sizes: Tensor) -> Tensor:
        """The working residuals of the gamma regression."""
        return (self.sizes / log_sizes.exp()).clamp_max(settings.OUTLYING) - 1

    def _start(self, axes: dict[int, Axis], data: Data) -> tuple[HatBasis, Pilot]:
        dims, placement = list(axes), Placement.of_box(self.domain, self.levels)
        levels = [place for place, dim in enumerate(dims) if dim in self.levels]
        placement.table[dims] = Placement.of_rows(self.X[:, dims], self.domain[:, dims], levels).table
        placement.table[-1, 3:] = 0  # The mean is seen by its values alone, so that a trend goes on into a thin tail.
        kernel = Anova(anova.column("centre", self.domain).clone(), placement).changed(VARIANCE, dims, -1.0)
        pilot = Pilot(kernel, float(data.y.var()) + LEARNT_FLOOR, (LEARNT_FLOOR, HEAVIEST), float(data.y.mean()))
        return HatBasis.on(list(zip(dims)), axes), pilot

    def _gain(self, dim: int, axis: Axis, log_sizes: Tensor) -> float:
        """What a term in one column adds to the log marginal likelihood of the working residuals."""
        steps = self._steps(log_sizes)
        if len(self.inputs[dim].values) < 2:
            return -math.inf
        data = Data(self.X, steps - steps.mean(), self.weights)
        basis, pilot = self._start({dim: axis}, data)
        flat = pilot.gaussian(HatBasis({}), data).log_marginal_likelihood()
        return pilot.trained(basis, data, settings.WARM_ITERATIONS).log_likelihood - float(flat)

    def _fitted(self, axes: dict[int, Axis], log_sizes: Tensor) -> tuple[HatBasis, Tensor]:
        """The regression on the terms in `axes`, from the fit `log_sizes` on."""
        data = Data(self.X, log_sizes + self._steps(log_sizes), self.weights)
        basis, pilot = self._start(axes, data)
        for _ in range(settings.WARM_ITERATIONS):
            trained = pilot.trained(basis, data, settings.QUICK_ITERATIONS)
            pilot, change = trained.pilot, trained.gaussian.fitted() - log_sizes
            if change.square().sum() < 2 * pilot.noise:  # That is less than a nat.
                break
            # A working residual is a relative change of the size, so its logarithm is the step that does not overshoot.
            log_sizes = log_sizes + change.clamp_min(1 / settings.OUTLYING - 1).log1p()
            data = Data(self.X, log_sizes + self._steps(log_sizes), self.weights)
        return basis, trained.gaussian.mean


def _for_asinh(problem: Problem, basis: HatBasis, mean: Tensor, X: Tensor) -> Tensor:
    """`mean` in a unit in which its asinh is about the logarithm of a response of one sign, and else about linear."""
    if problem.link.name != "identity":
        return settings.MARGIN * mean  # It is on the link's scale already, and asinh is linear near zero.
    mean = mean + functions.constant(basis, mean.new_tensor(problem.loc / problem.scale))
    values = evaluation.evaluate(basis, mean, X)
    other_side = torch.minimum(values.max(), -values.min()).clamp_min(0)
    return mean / (other_side + values.abs().quantile(0.05) + settings.RINGING)  # The unit lies below most values.

"""What the errors on rows left out say of the noise: first where it is larger, and then what form it has."""

import dataclasses
import math
from collections.abc import Sequence

import scipy.stats
import torch
from torch import Tensor

from torchmaxmod.basis import evaluation, functions
from torchmaxmod.common import settings
from torchmaxmod.families.empirical import Form
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.left_out import standardised_errors
from torchmaxmod.gp.mode import Mode
from torchmaxmod.gp.solution import Solution
from torchmaxmod.maxmod.fit import Fit, Function
from torchmaxmod.maxmod.scans.error_sizes import ErrorSizes
from torchmaxmod.problem.noise import Noise

FEWEST_ROWS = 12  # Fewer show nothing of the noise, even if the user says that it varies.
FORM_ROWS = 24  # Each of two forms needs this many rows.
SHAPIRO_ROWS = 4_000  # SciPy's test of normality is exact up to about this many.
HALVINGS = 64  # The even part of the noise is sought among this many shares, each √2 times less than the last.


def errors_of(fit: Fit, mode: Mode | None = None) -> Data:
    """The standardised errors of the first rows, when each is left out."""
    rows = fit.gaussian.data.first(max(settings.JUDGED_ROWS, fit.layout.size))
    return standardised_errors(fit.gaussian, mode, rows, _error_weights(fit, rows.X))


def _error_weights(fit: Fit, X: Tensor) -> Tensor:
    """Those of the first rows, which lie at `X`, under the whole profile and not just its heeded part."""
    noise = fit.rows.problem.noise
    return fit.rows.noise_weights[: len(X)] * noise.fitted_variances(X) / noise.variances(X)


def can_be_read(fit: Fit) -> bool:
    """Whether the errors show the noise. On clean rows, and on very few, they only show the fit's faults."""
    rows, problem = fit.rows, fit.rows.problem
    if not problem.may_vary or (problem.is_conjugate and rows.known_noise):
        return False
    if problem.noise.choice == "varying":
        return rows.data.count >= FEWEST_ROWS
    return rows.data.count >= fit.context.policy.noise_rows and rows.mean_noise(fit.pilot.noise) >= settings.CLEAN


def shown_noise(fit: Fit, mean: Function, joint_dims: Sequence[int]) -> Noise:
    """The noise of `fit`, with the profile that its errors show; `mean` is about that fit.

    Errors that neighbours share, along one input or among the `joint_dims`, are the fit's faults and show no profile.

    The errors are those without the shape. What a wrong shape costs is no noise, and weights would hide it.
    """
    problem, old = fit.rows.problem, fit.rows.problem.noise
    if old.choice == "constant" or not can_be_read(fit):
        return old
    errors = errors_of(fit)
    X, sds = errors.X, old.variances(errors.X).sqrt()
    found, known = ErrorSizes(problem, Data(X, errors.y.abs() * sds, errors.weights), *mean), []
    if old.profile is not None:
        if not (missed := found.uneven_along(sds.log(), settings.SUSPICION)):
            return old
        known = [*(dim for dim, axis in old.profile.basis.axes.items() if len(axis) > 2 or dim < X.shape[1]), missed[0]]
    profile = found.profile(known, old.choice == "varying")
    if profile is None or (old.choice == "auto" and found.are_faults(errors.y, joint_dims)):
        return Noise(old.choice)
    # The variances must have a mean of 1 over all rows, and not only over those that were judged.
    level = functions.constant(profile.basis, profile(fit.rows.picked.X).mean().log())
    profile = dataclasses.replace(profile, log_variance=profile.log_variance - level)
    heeded, ratio = _likeliest_share((errors.y * sds).square(), profile(X), problem.family.is_log_concave)
    variance = fit.gaussian.noise * fit.rows.noise_unit * ratio
    return Noise(old.choice, profile, heeded, float(problem.noise_shift(variance)) if problem.is_conjugate else 0.0)


def _likeliest_share(squares: Tensor, variances: Tensor, is_of_squares: bool) -> tuple[float, Tensor]:
    """The share of the variance of errors with those `squares` that follows `variances`, and their mean variance.

    The profile is that of the bulk of the errors. But least squares needs their variance, which the outliers set.
    """
    halvings = torch.arange(1, 1 + HALVINGS * is_of_squares, device=squares.device).to(squares) / 2
    rests = torch.nn.functional.pad(2**-halvings, (1, 0))[:, None]
    mixed = rests + (1 - rests) * variances
    levels = (squares / mixed).mean(1)
    gains = -(levels.log() * len(squares) + mixed.log().sum(1)) / 2
    best = int(gains.argmax()) if gains.max() > gains[0] + 1 else 0
    return 1 - float(rests[best]), levels[best]


def for_new_rows(fit: Fit, shown: Noise) -> Noise:
    """The noise of `fit`, with what only intervals for new rows follow.

    That is any `shown` profile by which the rows are not weighed, and the errors' form if it is not the family's.
    """
    problem, noise = fit.rows.problem, fit.rows.problem.noise
    if noise.profile is None and shown.profile is not None:
        noise = dataclasses.replace(noise, profile=shown.profile)
    is_mostly_shared = fit.rows.sharing is not None and fit.rows.sharing.ratio > 1  # That part is taken to be normal.
    if is_mostly_shared or not (problem.learns_form and can_be_read(fit)):
        return noise
    standardised = errors_of(fit, fit.mode)
    X, errors = standardised.X, standardised.y
    if problem.family.is_log_concave:  # Otherwise the fit is of their centre, which their mean would miss.
        errors = errors - errors.mean()
    if problem.is_conjugate and problem.link.name == "log":
        logs = problem.link.sign * problem.scale * (fit.gaussian.noise / _error_weights(fit, X)).sqrt() * errors
        logs = logs - logs.mean()
        smearing = 2 * float(logs.expm1().mean().log1p() / logs.square().mean().clamp_min(1e-300))
        noise = dataclasses.replace(noise, smearing=smearing)
    errors = errors * (problem.noise.variances(X) / noise.variances(X)).sqrt()
    means = problem.link.inverse(problem.loc + problem.scale * evaluation.evaluate(*fit.function, X))
    parts = _parts_of_one_form(errors, means, noise.choice != "constant")
    forms = tuple((float(means[part].median()), *Form.of(errors[part]).values.tolist()) for part in parts)
    return dataclasses.replace(noise, forms=forms)


def _parts_of_one_form(errors: Tensor, means: Tensor, may_differ: bool) -> list[Tensor]:
    """None if the errors look normal. Or else the rows of low and of high mean if their errors differ, or all rows.

    Values that cannot fall below zero are skewed most where their mean is low.
    """
    if errors.min() == errors.max():
        return []
    if scipy.stats.shapiro(errors[:SHAPIRO_ROWS].cpu().numpy()).pvalue > math.exp(-settings.DECISIVE):
        return []
    low, high = means < means.median(), means > means.median()
    if may_differ and min(low.sum(), high.sum()) >= FORM_ROWS:
        found = scipy.stats.cramervonmises_2samp(*(errors[part].cpu().numpy() for part in (low, high)))
        if found.pvalue < settings.SUSPICION:
            return [low, high]
    return [torch.ones_like(low)]


@torch.no_grad()
def clearly_uneven(solution: Solution) -> list[int]:
    """The inputs along which a fit's errors are clearly not of the size that it assumes, for `summary`.

    The number that follows those of all inputs stands for the fitted mean.
    """
    problem, gaussian, data = solution.problem, solution.gaussian, solution.gaussian.data
    is_sharded, could_vary = problem.group is not None, problem.may_vary and problem.family.is_additive
    is_clean = problem.is_conjugate and float(gaussian.noise) < settings.CLEAN * (problem.spread / problem.scale) ** 2
    if is_sharded or is_clean or not could_vary or data.count < FEWEST_ROWS:
        return []
    step = math.ceil(data.count / max(settings.JUDGED_ROWS, solution.basis.size))
    rows = data.every(step)
    weights = data.weights if solution.laplace is None else solution.laplace.scoring_rows().weights
    sizes = standardised_errors(gaussian, solution.mode, rows, weights[::step]).y.abs()
    found = ErrorSizes(problem, Data(rows.X, sizes), solution.basis, solution.mode.coefficients)
    return found.uneven_along(log_sizes=0.0, chance=settings.CLEAR)

"""What the errors on rows left out say of the noise: first where it is larger, and then what form it has."""

import dataclasses
import math

import scipy.stats
import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod._numerics import ROUGH_DRAWS
from torchmaxmod.basis import evaluation, functions
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.families.empirical import Form
from torchmaxmod.inference.solution import Solution
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.variance import ErrorSizes
from torchmaxmod.posterior.data import Data
from torchmaxmod.posterior.gaussian import Gaussian
from torchmaxmod.posterior.leave_one_out import left_out, standardised_errors
from torchmaxmod.posterior.mode import Mode
from torchmaxmod.problem.noise import Noise


def errors_of(context: Context, gaussian: Gaussian, mode: Mode | None = None) -> Data:
    """The standardised errors of the first rows of the search, under a fit to those or to more."""
    rows = _judged_rows(gaussian)
    return standardised_errors(gaussian, mode, rows, _error_weights(context, rows.X))


def _judged_rows(gaussian: Gaussian) -> Data:
    return gaussian.data.first(max(settings.JUDGED_ROWS, gaussian.prior.layout.size))


def _error_weights(context: Context, X: Tensor) -> Tensor:
    """Those of the first rows of the search, which lie at `X`, under the whole profile and not just its heeded part."""
    noise = context.problem.noise
    return context.rows.noise_weights[: len(X)] * noise.fitted_variances(X) / noise.variances(X)


def does_harm(old: tuple[Gaussian, Mode | None], new: tuple[Gaussian, Mode | None], context: Context) -> bool:
    """Whether the `new` fit, weighed as in `context`, has a plain squared error that is higher by a standard error.

    Weights that are right hardly change those. But a fit's own faults can pass for noise, and then go unmended.
    """
    losses = []
    for gaussian, mode in (old, new):
        rows = _judged_rows(gaussian)
        residuals = left_out(gaussian, mode, rows, rows.count).residuals[rows.labels]
        weights = context.rows.noise_weights[: rows.count] * context.problem.noise.fitted_variances(rows.X)
        losses.append(weights * (rows.y - rows.merged.y[rows.labels] + residuals).square())
    count = min(map(len, losses))
    lost = losses[1][:count] - losses[0][:count]
    errors = 2 if context.problem.noise.choice == "varying" else 1  # The user's word counts for one.
    return bool(lost.mean() > max(errors * lost.std() / count**0.5, settings.MATERIAL * losses[0].mean()))


def unweighed(new: Noise, old: Noise) -> Noise:
    """What to take in place of a `new` noise that does harm: the `old` weights, or else its profile without any."""
    return old if old.weighs else Noise(new.choice, new.profile)


def can_be_read(context: Context, gaussian: Gaussian) -> bool:
    """Whether the errors show the noise. On clean rows, and on a loop's first few, they only show the fit's faults."""
    is_learnt = context.problem.may_vary and not (context.problem.is_conjugate and context.rows.known_noise)
    # Unless the user says so, fewer rows than the pilot has knots cannot tell uneven noise from a step that it missed.
    fewest = settings.FEW_KNOTS if context.problem.noise.choice == "varying" else settings.PILOT_KNOTS
    if not is_learnt or context.options.late or context.data.count < fewest:
        return False
    is_clean = mean_noise(context, gaussian) < settings.CLEAN
    return context.problem.noise.choice == "varying" or not (context.exploring or is_clean)


def mean_noise(context: Context, gaussian: Gaussian) -> float:
    """Over the rows. Under a steep profile that of a typical row, which the pilot holds, is far smaller."""
    return float(gaussian.noise * (gaussian.data.mean_variance if context.problem.is_additive else 1.0))


def with_profile(context: Context, gaussian: Gaussian, basis: HatBasis, mean: Tensor) -> Noise:
    """The noise of `context`, with the profile that a fit's errors show; `mean` on `basis` is about that fit.

    The errors are those without the shape. What a wrong shape costs is no noise, and weights would hide it.
    """
    problem, old = context.problem, context.problem.noise
    if old.choice == "auto" and old.profile is not None and mean_noise(context, gaussian) < settings.CLEAN:
        return Noise(old.choice)  # What an earlier fit took for noise has turned out to be function.
    if old.choice == "constant" or not can_be_read(context, gaussian):
        return old
    errors = errors_of(context, gaussian)
    X, sizes = errors.X, errors.y.abs() * old.variances(errors.X).sqrt()
    found = ErrorSizes(problem, Data(X, sizes, errors.weights), basis, mean)
    profile = found.profile(old.choice == "varying")
    if profile is None or (old.choice == "auto" and found.are_faults(errors.y, context.joint_dims(basis))):
        return Noise(old.choice)
    # The variances must have a mean of 1 over all rows, and not only over those that were judged.
    level = functions.constant(profile.basis, profile(context.data.X).mean().log())
    profile = dataclasses.replace(profile, log_variance=profile.log_variance - level)
    if old.profile is not None and not old.weighs:
        return Noise(old.choice, profile)
    heeded, ratio = _likeliest_share(sizes.square(), profile(X), problem.family.is_log_concave)
    variance = gaussian.noise * context.rows.noise_unit * ratio
    return Noise(old.choice, profile, heeded, float(problem.shift(variance)) if problem.is_conjugate else 0.0)


def _likeliest_share(squares: Tensor, variances: Tensor, is_of_squares: bool) -> tuple[float, Tensor]:
    """The share of the variance of errors with those `squares` that follows `variances`, and their mean variance.

    The profile is that of the bulk of the errors. But least squares needs their variance, which the outliers set.
    """
    halvings = torch.arange(1, 1 + ROUGH_DRAWS * is_of_squares, device=squares.device).to(squares) / 2
    rests = torch.nn.functional.pad(2**-halvings, (1, 0))[:, None]
    mixed = rests + (1 - rests) * variances
    levels = (squares / mixed).mean(1)
    gains = -(levels.log() * len(squares) + mixed.log().sum(1)) / 2
    best = int(gains.argmax()) if gains.max() > gains[0] + 1 else 0
    return 1 - float(rests[best]), levels[best]


def log_errors(context: Context, gaussian: Gaussian, errors: Tensor) -> Tensor:
    """Under a lognormal, standardised `errors` as the noise in the logarithm of the size of y, with a mean of 0."""
    problem, weights = context.problem, _error_weights(context, context.data.X[: len(errors)])
    logs = problem.link.sign * problem.scale * (gaussian.noise / weights).sqrt() * errors
    return logs - logs.mean()


def with_form(context: Context, gaussian: Gaussian, mode: Mode | None) -> Noise:
    """The noise of `context`, with the form of a fit's errors if that is clearly not the family's."""
    problem, noise = context.problem, context.problem.noise
    if not problem.learns_form or not can_be_read(context, gaussian):
        return noise
    errors = errors_of(context, gaussian, mode).y
    if problem.family.is_log_concave:  # Otherwise the fit is of their centre, which their mean would miss.
        errors = errors - errors.mean()
    if problem.is_conjugate and problem.link.name == "log":
        logs = log_errors(context, gaussian, errors)
        smearing = 2 * float(logs.expm1().mean().log1p() / logs.square().mean().clamp_min(1e-300))
        noise = dataclasses.replace(noise, smearing=smearing)
    coefficients = gaussian.mean if mode is None else mode.coefficients
    values = evaluation.evaluate(gaussian.prior.layout, coefficients, context.data.X[: len(errors)])
    means = problem.link.inverse(problem.loc + problem.scale * values)
    parts = _parts_of_one_form(errors, means, noise.choice != "constant")
    forms = tuple((float(means[part].median()), *Form.of(errors[part]).values.tolist()) for part in parts)
    return dataclasses.replace(noise, forms=forms)


def _parts_of_one_form(errors: Tensor, means: Tensor, may_differ: bool) -> list[Tensor]:
    """None if the errors look normal. Or else the rows of low and of high mean if their errors differ, or all rows.

    Values that cannot fall below zero are skewed most where their mean is low.
    """
    if scipy.stats.shapiro(errors[: settings.JUDGED_ROWS].cpu().numpy()).pvalue > math.exp(-settings.DECISIVE):
        return []
    low, high = means < means.median(), means > means.median()
    if may_differ and min(low.sum(), high.sum()) >= settings.PILOT_KNOTS:
        found = scipy.stats.cramervonmises_2samp(*(errors[part].cpu().numpy() for part in (low, high)))
        if found.pvalue < settings.SUSPICION:
            return [low, high]
    return [torch.ones_like(low)]


@torch.no_grad()
def clearly_uneven(solution: Solution) -> list[int]:
    """The columns along which a fit's errors are clearly not of the size that it assumes. The last is the mean."""
    problem, gaussian, data = solution.problem, solution.gaussian, solution.gaussian.data
    if (
        problem.group is not None
        or not (problem.may_vary and problem.family.is_additive)
        or data.count < settings.FEW_KNOTS
    ):
        return []
    if problem.is_conjugate and float(gaussian.noise) < settings.CLEAN * (problem.spread / problem.scale) ** 2:
        return []
    step = math.ceil(data.count / max(settings.JUDGED_ROWS, solution.basis.size))
    rows = data.every(step)
    weights = data.weights if solution.laplace is None else solution.laplace.scoring_rows().weights
    sizes = standardised_errors(gaussian, solution.mode, rows, weights[::step]).y.abs()
    found = ErrorSizes(problem, Data(rows.X, sizes), solution.basis, solution.mode.coefficients)
    return found.uneven_along(0.0, settings.SUSPICION**2)

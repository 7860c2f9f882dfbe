"""Which family `"auto"` takes."""

from collections.abc import Sequence

import gpytorch
import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.errors import InputError
from torchmaxmod.families.base import Family
from torchmaxmod.families.lognormal import Lognormal
from torchmaxmod.families.normal import Normal
from torchmaxmod.families.student import Student
from torchmaxmod.hyperparameters.modules import Hyperparameters
from torchmaxmod.hyperparameters.noise import LearntLikelihood
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.judge import Contestant, beats
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.search_data import SearchData
from torchmaxmod.maxmod.survey import Survey, additive_survey, with_interactions
from torchmaxmod.posterior.leave_one_out import left_out
from torchmaxmod.problem.problem import Problem

RIVALS = (Lognormal, Student)  # of the normal family, in the order in which they are tried


def candidates(problem: Problem, own: Hyperparameters) -> list[Problem]:
    """The problem under each family that a fit may give it; the normal one comes first."""
    if not problem.chooses_family:
        return [problem]
    is_plain = problem.family is Normal and problem.link.name == (problem.stated_link or Normal.link_name)
    plain = problem if is_plain else problem.with_family(Normal)
    return [plain, *filter(None, (_under(family, problem, own) for family in RIVALS))]


def best_survey(contexts: Sequence[Context]) -> Survey:
    """The survey of the first family, unless the judge prefers that of a later one."""
    first = additive_survey(contexts[0])
    best, unit = with_interactions(first), contexts[0].problem.scale
    for context in contexts[1:]:
        robust = not context.problem.family.is_log_concave
        if context.options.late or (robust and not _has_outliers(best)):
            continue
        power = 1 if robust else 2  # With squared errors, the outliers themselves would decide.
        rival = additive_survey(context)
        if beats(_contestant(first, power, unit), _contestant(rival, power, unit)):
            continue  # Interactions help all families about alike, so the costly joint pilot would not change that.
        rival = with_interactions(rival)
        if (not robust or _keeps_the_mean(rival)) and beats(
            _contestant(rival, power, unit), _contestant(best, power, unit)
        ):
            best = rival
    return best


@torch.no_grad()
def suits_logarithm(problem: Problem, own: Hyperparameters) -> bool:
    """Whether `family="auto"` would take the logarithm for the normal `problem`."""
    other = _under(Lognormal, problem, own) if problem.family is Normal and problem.group is None else None
    if other is None:
        return False
    rows = (SearchData.of(p, own.suited_to(p, problem)) for p in (problem, other))
    return best_survey([Context(part, Options(), HatBasis({})) for part in rows]).context.problem.family is Lognormal


def _under(family: type[Family], problem: Problem, own: Hyperparameters) -> Problem | None:
    """The problem under `family`, unless the data, a constraint or a module would then mean something else."""
    in_own_units = problem.rows.variances is None and not (
        isinstance(own.likelihood, LearntLikelihood) and own.learns_noise
    )
    if in_own_units or not problem.standardize or type(own.mean_module) is not gpytorch.means.ConstantMean:
        return None
    try:
        return problem.with_family(family)
    except InputError:
        return None


def _contestant(survey: Survey, power: int, unit: float) -> Contestant:
    """The better pilot of a survey, judged in the units of y by that `power` of its errors over `unit`."""
    context, rows, pilot = survey.context, survey.context.rows, survey.best

    def losses() -> Tensor:
        problem, few = context.problem, context.data.first(settings.JOINT_ROWS)
        gaussian = pilot.gaussian if pilot.data.count == few.count else pilot.pilot.gaussian(pilot.layout, few)
        latent = few.merged.y - left_out(gaussian, None, gaussian.data, few.count).residuals
        shift = problem.shift(gaussian.noise * problem.scale**2)
        predicted = problem.link.inverse(problem.loc + shift + problem.scale * latent[few.labels])
        errors = (problem.link.inverse(problem.loc + problem.scale * few.y) - predicted).abs()
        # The weights must be the same under every family, which known variances on the link's scale are not.
        weights = 1.0 if rows.known_noise else rows.picked.weights[: few.count] / rows.typical_weight
        return few.by_label(weights * (errors / unit) ** power)

    log_likelihood = rows.log_jacobian + survey.additive.value + max(survey.gain, 0.0)
    if not context.problem.family.is_log_concave:
        log_likelihood -= settings.HEAVY_TAILS * context.data.count
    return Contestant(log_likelihood, losses)


def _keeps_the_mean(survey: Survey) -> bool:
    """Whether a robust fit's residuals have a mean of about zero: its outliers are few, or lie on both sides.

    Otherwise they are a skewed tail or a part of the function, and the fit would predict less than the mean.
    """
    pilot = survey.best
    weights = survey.context.rows.picked.weights[: pilot.data.count]
    residuals = weights.sqrt() * (pilot.data.y - pilot.gaussian.fitted())
    return bool(residuals.sum().square() < 2 * settings.DECISIVE * residuals.square().sum())


def _has_outliers(survey: Survey) -> bool:
    """Whether Student's t suits the leave-one-out errors so much better than a normal that it is worth a survey."""
    gaussian, rows = survey.best.gaussian, survey.best.data
    residuals = left_out(gaussian, None, rows, settings.JUDGED_ROWS).residuals
    judged = rows.labels < len(residuals)
    labels = rows.labels[judged]
    errors = (rows.y[judged] - rows.merged.y[labels] + residuals[labels]) * rows.weights[judged].sqrt()
    variance, zeros = errors.square().mean(), torch.zeros_like(errors)
    scale = errors.abs().median() / Student.inverse_cdf(errors.new_tensor(0.75)) + 1e-150
    gain = Student(scale.square()).log_density(errors, zeros) - Normal(variance).log_density(errors, zeros)
    return bool(variance > settings.CLEAN and gain.mean() > settings.HEAVY_TAILS)

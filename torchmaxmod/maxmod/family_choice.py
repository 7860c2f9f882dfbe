"""Choosing the family by evidence."""

import math
from collections.abc import Sequence

import gpytorch
import torch

from torchmaxmod import _settings as settings
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.errors import InputError
from torchmaxmod.families.base import Family
from torchmaxmod.families.lognormal import Lognormal
from torchmaxmod.families.normal import Normal
from torchmaxmod.families.student import Student
from torchmaxmod.hyperparameters.modules import Hyperparameters
from torchmaxmod.hyperparameters.noise import LearntLikelihood
from torchmaxmod.hyperparameters.pilot import Trained
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.sample import Sample
from torchmaxmod.maxmod.setting import Setting
from torchmaxmod.maxmod.survey import Survey, make_survey
from torchmaxmod.posterior.leave_one_out import left_out
from torchmaxmod.problem.problem import Problem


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


def candidates(problem: Problem, own: Hyperparameters) -> list[Problem]:
    """The problem under each family that a fit may give it; the Gaussian comes first."""
    if not problem.chooses_family:
        return [problem]
    plain = problem if problem.family is Normal else problem.with_family(Normal)
    return [plain, *filter(None, (_under(family, problem, own) for family in (Lognormal, Student)))]


def best_survey(contexts: Sequence[Setting]) -> Survey:
    """That of the family with the most evidence.

    A logarithm can win by the spread of the noise alone, and then blow up a prediction at the edge of the data. So
    unless it wins by far, it must also predict rows that were left out about as well, in the units of y.
    """
    best = plain = make_survey(contexts[0])
    lead, count = 0.0, contexts[0].data.count
    for setting in contexts[1:]:
        robust = setting.problem.family is Student
        if setting.options.late or (robust and not _has_outliers(best)):
            continue
        survey = make_survey(setting, best)
        gain = survey.evidence - plain.evidence - settings.FAMILY_PRICE - robust * settings.TAILS * count
        if gain > lead and (
            robust or gain > settings.DECISIVE * count or _error(survey) < settings.WORSE * _error(plain)
        ):
            best, lead = survey, gain
    return best


def _left_out(best: Trained, count: int) -> torch.Tensor:
    data = best.data
    return (data.merged.y[:count] - left_out(best.gaussian, None, data, count).residuals)[data.labels[:count]]


def _has_outliers(survey: Survey) -> bool:
    """Whether Student's t would suit the errors on rows left out so much better that it is worth a survey."""
    best = survey.best
    data = best.data.first(settings.BLOCK_ROWS)
    errors = (data.y - _left_out(best, data.count)) * data.weights.sqrt()
    variance = errors.square().mean()
    robust = Student(errors.square().median() / 0.55 + 1e-300).log_density(errors, 0 * errors)  # its median square
    gain = robust.mean() + (torch.log(2 * math.pi * variance) + 1) / 2
    return bool(variance > settings.CLEAN and gain > settings.TAILS / 3)


def _error(survey: Survey) -> float:
    problem, best, count = survey.setting.problem, survey.best, settings.JOINT_ROWS
    shift = problem.shift(best.gaussian.noise * problem.scale**2)
    predicted = problem.link.inverse(problem.loc + shift + problem.scale * _left_out(best, count))
    observed = problem.link.inverse(problem.loc + problem.scale * best.data.y[:count])
    return float(best.data.weights[:count] @ (predicted - observed).square()) ** 0.5


@torch.no_grad()
def suits_logarithm(problem: Problem, own: Hyperparameters) -> bool:
    """Whether `family="auto"` would take the logarithm for the Gaussian `problem`."""
    other = _under(Lognormal, problem, own) if problem.family is Normal and problem.group is None else None
    if other is None:
        return False
    contexts = [Setting(Sample.of(p, own.suited_to(p, problem)), Options(), HatBasis({})) for p in (problem, other)]
    return best_survey(contexts).setting.problem.family is Lognormal

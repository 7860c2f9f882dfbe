"""Choosing the family by evidence."""

import math
from collections.abc import Sequence

import gpytorch
import torch

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.errors import InputError
from torchmaxmod.inference.hyperparameters import Hyperparameters
from torchmaxmod.inference.noise import LearntLikelihood
from torchmaxmod.maxmod import thresholds
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.sample import Sample
from torchmaxmod.maxmod.setting import Setting
from torchmaxmod.maxmod.survey import Survey, make_survey
from torchmaxmod.problem.problem import Problem


def with_logarithm(problem: Problem, own: Hyperparameters) -> Problem | None:
    """The problem as a lognormal one, unless the data, a constraint or a module would then mean something else."""
    in_own_units = problem.rows.variances is None and not (
        isinstance(own.likelihood, LearntLikelihood) and own.learns_noise
    )
    if in_own_units or not problem.standardize or type(own.mean_module) is not gpytorch.means.ConstantMean:
        return None
    try:
        return problem.with_family("lognormal")
    except InputError:
        return None


def candidates(problem: Problem, own: Hyperparameters) -> list[Problem]:
    """The problem under each family that a fit may give it."""
    if not problem.chooses_family:
        return [problem]
    plain = problem if problem.family == "gaussian" else problem.with_family("gaussian")
    return [plain, *filter(None, [with_logarithm(problem, own)])]


def evidence(setting: Setting, survey: Survey) -> float:
    """Of the sample's targets in the user's units, with the Jacobians of the scale and the link counted."""
    return survey.evidence + setting.sample.log_jacobian


def best_family(settings: Sequence[Setting], surveys: Sequence[Survey]) -> int:
    """The place of the family with the most evidence; the first is the Gaussian.

    A logarithm can win by the spread of the noise alone, and then blow up a prediction at the edge of the data. So
    unless it wins by far, it must also predict rows that were left out about as well, in the units of y.
    """
    pairs = list(zip(settings, surveys, strict=True))
    gains = [evidence(*pair) - evidence(*pairs[0]) - thresholds.FAMILY_PRICE * (pair is not pairs[0]) for pair in pairs]
    for index, (setting, survey) in enumerate(pairs):
        close = setting.problem.family == "lognormal" and 0 < gains[index] < thresholds.DECISIVE * setting.data.count
        if close and _error(setting, survey) > thresholds.WORSE * _error(*pairs[0]):
            gains[index] = -math.inf
    return gains.index(max(gains))


def _error(setting: Setting, survey: Survey) -> float:
    problem, best, count = setting.problem, survey.best, thresholds.JOINT_ROWS
    shift = problem.shift(best.gaussian.noise * problem.scale**2)
    predicted = problem.link.inverse(problem.loc + shift + problem.scale * best.gaussian.left_out(count))
    return (
        float(
            best.data.weights[:count]
            @ (predicted - problem.link.inverse(problem.loc + problem.scale * best.data.y[:count])).square()
        )
        ** 0.5
    )


@torch.no_grad()
def gain_of_logarithm(problem: Problem, own: Hyperparameters) -> float:
    """By how many nats a row `family="lognormal"` would beat the Gaussian `problem`; 0 if it is no candidate."""
    other = with_logarithm(problem, own) if problem.family == "gaussian" and problem.group is None else None
    if other is None:
        return 0.0
    settings = [Setting(Sample.of(p, own.suited_to(p, problem)), Options(), HatBasis({})) for p in (problem, other)]
    plain, logarithmic = (evidence(setting, make_survey(setting)) for setting in settings)
    return (logarithmic - plain) / settings[0].data.count

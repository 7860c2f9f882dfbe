"""Choosing the family by evidence."""

import gpytorch
import torch

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.errors import InputError
from torchmaxmod.inference.hyperparameters import Hyperparameters
from torchmaxmod.inference.noise import LearntLikelihood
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


@torch.no_grad()
def gain_of_logarithm(problem: Problem, own: Hyperparameters) -> float:
    """By how many nats a row `family="lognormal"` would beat the Gaussian `problem`; 0 if it is no candidate."""
    other = with_logarithm(problem, own) if problem.family == "gaussian" and problem.group is None else None
    if other is None:
        return 0.0
    settings = [Setting(Sample.of(p, own.suited_to(p, problem)), Options(), HatBasis({})) for p in (problem, other)]
    plain, logarithmic = (evidence(setting, make_survey(setting)) for setting in settings)
    return (logarithmic - plain) / settings[0].data.count

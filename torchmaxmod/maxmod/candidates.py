"""The families and links among which a search may choose."""

import contextlib
import dataclasses

import gpytorch

from torchmaxmod.errors import InputError
from torchmaxmod.families import named
from torchmaxmod.gp.hyperparameters import Hyperparameters
from torchmaxmod.gp.noise import LearntLikelihood
from torchmaxmod.problem.noise import Noise
from torchmaxmod.problem.problem import Problem


def candidates(problem: Problem, own: Hyperparameters) -> list[Problem]:
    """The problem under each of them, the normal one first, with nothing learnt of its noise yet."""
    problem = dataclasses.replace(problem, noise=Noise(problem.noise.choice))
    if not problem.chooses_family:
        return [problem]
    pairs = [(family, link) for family in named("auto") for link in family.auto_links]
    first, *rivals = (pair for pair in pairs if problem.stated_link in (None, pair[1]))
    found = [problem if (problem.family, problem.link.name) == first else problem.with_family(*first)]
    for rival in rivals if _means_the_same_under_any_family(problem, own) else ():
        with contextlib.suppress(InputError):  # The rows or the shape rule that one out.
            found.append(problem.with_family(*rival))
    return found


def _means_the_same_under_any_family(problem: Problem, own: Hyperparameters) -> bool:
    """A noise, a scale or a mean of the user's own is on the scale of y, and would mean something else on another."""
    is_learnt = isinstance(own.likelihood, LearntLikelihood) and own.learns_noise
    has_plain_noise = is_learnt or problem.rows.variances is not None
    return has_plain_noise and problem.standardize and type(own.mean_module) is gpytorch.means.ConstantMean

"""Bounds by clipping, for the draws that a loop sees.

Bounds on the coefficients cost a loop dearly. They keep every input on a grid, which is coarse from four inputs on. And
the control points of a coarse spline stand well above its peak, so bounding them flattens the very peak that the loop
looks for. So these draws come from a fit without the bounds, and each value is clipped.
"""

import dataclasses

import torch

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.shapes import Bounded
from torchmaxmod.hyperparameters.modules import Hyperparameters
from torchmaxmod.inference.solution import Solution
from torchmaxmod.maxmod.growth import Growth
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.training import train


def may_clip(solution: Solution) -> bool:
    """Whether a default fit has bounds that clipping can meet, while it keeps the rest of the shape."""
    problem = solution.problem
    kinds = {type(constraint) for constraint in problem.constraints}
    is_plain = solution.pilot is not None and solution.laplace is None and problem.link.name == "identity"
    return is_plain and Bounded in kinds and all(vars(kind).get("passes_links") for kind in kinds)


def without_bounds(solution: Solution, start: HatBasis, own: Hyperparameters, options: Options) -> Solution:
    """A new fit to the rows of `solution`, under all its constraints but the bounds. It leaves `own` as it is."""
    problem = solution.problem.map(torch.Tensor.detach)
    others = tuple(constraint for constraint in problem.constraints if not isinstance(constraint, Bounded))
    problem = dataclasses.replace(problem, constraints=others, chooses_family=False)
    growth, rounds = Growth(problem, problem.completed(start, stretched=True), own, options), 0
    while growth.step(rounds):
        rounds += 1
    return train(growth.problem, growth.basis, growth.hyperparameters(), options, True)[0]

"""Bounds by clipping, for the draws that a loop sees.

Bounds on the coefficients cost a loop dearly. They keep every input on a grid, which is coarse from four inputs on. And
the control points of a coarse spline stand well above its peak, so bounding them flattens the very peak that the loop
looks for. So these draws come from a fit without the bounds, and each value is clipped.
"""

import dataclasses

import torch

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.shapes import Bounded
from torchmaxmod.fitting.fit import run
from torchmaxmod.inference.solution import Solution
from torchmaxmod.maxmod.options import Options
from torchmaxmod.models.solved_gp import SolvedGP


def may_clip(solution: Solution) -> bool:
    """Whether a default fit has bounds that clipping can meet, while it keeps the rest of the shape."""
    problem = solution.problem
    kinds = {type(constraint) for constraint in problem.constraints}
    is_plain = solution.pilot is not None and solution.laplace is None and problem.link.name == "identity"
    return is_plain and Bounded in kinds and all(vars(kind).get("passes_links") for kind in kinds)


@torch.inference_mode(False)
def without_bounds(model: SolvedGP, start: HatBasis, options: Options) -> SolvedGP:
    """A new model, fitted to the rows of `model` under all its constraints but the bounds."""
    problem, own = model.problem.map(torch.Tensor.detach), model.hyperparameters.copy()
    others = tuple(constraint for constraint in problem.constraints if not isinstance(constraint, Bounded))
    problem = dataclasses.replace(problem, constraints=others, chooses_family=False)
    free = SolvedGP(problem, None, None, None, None)
    free.covar_module, free.mean_module, free.likelihood = own.covar_module, own.mean_module, own.likelihood
    free.solver, free.extrapolation = model.solver, model.extrapolation
    run(free, problem.completed(start, stretched=True), options, False)
    return free

"""Bounds by clipping, for the draws that a loop sees.

Bounds on the coefficients cost a loop dearly. They keep every input on a grid, which is coarse from four inputs on. And
the control points of a coarse spline stand well above its peak, so bounding them flattens the very peak that the loop
looks for. So these draws come from a fit without the bounds, and each value is clipped.
"""

import dataclasses
import zlib

import torch

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.shapes import Bounded
from torchmaxmod.fitting.fit import run
from torchmaxmod.maxmod.options import Options
from torchmaxmod.models.solved_gp import SolvedGP


def fingerprint(model: SolvedGP, options: Options) -> int:
    """A checksum of a model's parameters and knots, and of the options of its search."""
    tensors = [*model.parameters(), *model.basis.knots.values()]
    numbers = [(tensor.requires_grad, tensor.tolist()) for tensor in tensors]
    return zlib.crc32(repr((numbers, options.structure, options.smooth, options.max_knots)).encode())


def may_clip(model: SolvedGP, options: Options) -> bool:
    """Whether a default fit has bounds that clipping can meet, while it keeps the rest of the shape.

    The model must also be as its fit left it, since a second fit would ignore any later change to it.
    """
    solution, problem = model.solution(), model.problem
    kinds = {type(constraint) for constraint in problem.constraints}
    is_plain = solution.pilot is not None and solution.laplace is None and problem.link.name == "identity"
    is_suited = is_plain and Bounded in kinds and all(vars(kind).get("passes_links") for kind in kinds)
    return is_suited and int(model.covar_module.fingerprint) == fingerprint(model, options)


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

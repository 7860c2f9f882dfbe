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
from torchmaxmod.maxmod.handover import finish
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.policy import for_optimisation
from torchmaxmod.maxmod.search import Search
from torchmaxmod.models.answers import Answers
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.state import State


def fingerprint(model: ConstrainedGP, options: Options) -> int:
    """A checksum of a model's parameters and knots, and of the options of its search."""
    tensors = [*model.parameters(), *model.basis.knots.values()]
    numbers = [(tensor.requires_grad, tensor.tolist()) for tensor in tensors]
    return zlib.crc32(repr((numbers, options.structure, options.smooth, options.max_knots)).encode())


def may_clip(model: ConstrainedGP, options: Options) -> bool:
    """Whether a default fit has bounds that clipping can meet, while it keeps the rest of the shape.

    The model must also be as its fit left it, since a second fit would ignore any later change to it.
    """
    solution, problem = model.solution(), model.problem
    kinds = {type(constraint) for constraint in problem.constraints}
    is_plain = solution.pilot is not None and solution.laplace is None and problem.link.name == "identity"
    is_suited = is_plain and Bounded in kinds and all(vars(kind).get("passes_links") for kind in kinds)
    return is_suited and solution.mapped is None and int(model.covar_module.fingerprint) == fingerprint(model, options)


@torch.inference_mode(False)
def without_bounds(model: ConstrainedGP, start: HatBasis, options: Options) -> Answers:
    """Those of a fit to the rows of `model` under all its constraints but the bounds."""
    problem, own = model.problem.map(torch.Tensor.detach), model.hyperparameters.copy()
    others = tuple(constraint for constraint in problem.constraints if not isinstance(constraint, Bounded))
    problem = dataclasses.replace(problem, constraints=others, chooses_family=False)
    search = Search(problem, problem.completed(start, stretched=True), own, options, for_optimisation(problem.count))
    search.run()
    list(search.meet_exact_rows())
    solution, _ = finish(search.problem, search.basis, own := search.hyperparameters(), options, settled=True)
    answers = Answers(State(search.problem, solution.basis), own, model.solver, model.extrapolation)
    answers.solution = solution
    return answers

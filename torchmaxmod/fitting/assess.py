"""A test of one shape against the data."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.common.types import Numbers, Table
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.shapes import BuiltIn, Derivative
from torchmaxmod.errors import ConstraintError, InputError, SolverError
from torchmaxmod.gp.contradiction import Assessment, assess
from torchmaxmod.gp.solution import Solution, constrained, solve
from torchmaxmod.kernels.parameters import ROUGH
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.policy import SHAPE_TEST
from torchmaxmod.maxmod.search import Search
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.problem.noise import Noise

ROUGHNESS = 0.1  # as a share of an effect's variance: enough for a step
OVERDISPERSED = 3.0  # Counts that scatter this many times as much as their family allows get a caveat.


def assess_shape(X: Table, y: Numbers, constraint: ShapeConstraint, **options: Any) -> Assessment:
    """Do the data contradict a shape?

    The model is fitted without it, and the test is of how far the shape then moves the fit. A large p-value says that
    the data allow the shape, not that they show it.

    Args:
        X: The inputs, as in `ConstrainedGP`.
        y: The targets.
        constraint: The shape.
        **options: Those of `ConstrainedGP`, such as `family` and `domain`.
    """
    if isinstance(X, torch.nn.Module):
        raise InputError("assess_shape takes the data and fits its own model, as in assess_shape(X, y, Increasing(0)).")
    if not isinstance(constraint, ShapeConstraint):
        raise ConstraintError(f"assess_shape takes one constraint, such as Increasing(0), not {constraint!r}.")
    if "process_group" in options or "constraints" in options:
        raise InputError("assess_shape takes all the rows and one constraint, so no process_group and no constraints.")
    with torch.inference_mode(False), torch.no_grad():
        model = ConstrainedGP(X, y, [constraint], **options)
        problem = model.problem.map(torch.Tensor.detach)
        if problem.rows.exact is not None:
            raise InputError("Exact rows leave nothing to chance. Leave train_Yvar out, or make it positive.")
        passes = isinstance(constraint, BuiltIn) and constraint.passes_links
        free = dataclasses.replace(problem, constraints=(), chooses_family=problem.chooses_family and passes)
        if problem.noise.choice == "auto" and problem.may_vary:  # Unevenness too weak to show could still sway a test.
            free = dataclasses.replace(free, noise=Noise("varying"))
        # The rows of a user's own constraint may hold for hats alone.
        smooth: bool | str = "auto" if isinstance(constraint, BuiltIn) else False
        shape = problem.constraints[0]
        tested = [dim for dim in range(problem.columns.count) if isinstance(shape, Derivative) and shape.covers(dim)]
        policy = dataclasses.replace(SHAPE_TEST, tested_dims=tuple(tested))
        search = Search(free, model.basis, model.hyperparameters, Options(smooth=smooth, solver=model.solver), policy)
        search.run()
        problem, own = dataclasses.replace(search.problem, constraints=problem.constraints), search.hyperparameters()
        if own.family(problem) is None:
            own.set_noise(problem, max(float(own.noise(problem)), settings.CLEAN * problem.spread**2))
        solution = solve(problem, problem.completed(search.basis), own, model.solver)
        dims = getattr(problem.constraints[0], "dims", ()) or solution.basis.active_dims
        found = assess(solution, dims)
        if found.cost:
            found = assess(solution, dims, most=_least_loss(solution, dims, model.solver))
        return dataclasses.replace(found, caveat=_on_dispersion(solution))


def _on_dispersion(solution: Solution) -> str:
    """A few counts that zigzag may be a wiggle or may be overdispersed, and the fit cannot tell which."""
    family, dispersion = solution.problem.family, float(solution.noise)
    if not family.is_quasi or dispersion < OVERDISPERSED:
        return ""
    return (
        f'But the counts scatter {dispersion:.0f} times as much as family="{family.name}" allows. The test takes that '
        "for noise, so it can hide a wrong shape."
    )


def _least_loss(solution: Solution, dims: Sequence[int], solver: str) -> float:
    """What the shape adds to χ² if it may have finer knots, and steps: a smooth fit follows those only by ringing."""
    basis, problem, gaussian, pilot = solution.basis, solution.problem, solution.gaussian, solution.pilot
    dims = [dim for dim in dims if dim in basis.axes and dim not in problem.columns.categories]
    finer = {dim: Axis(knots).halved() for dim, knots in basis.knots.items() if dim in dims}
    if pilot is None or Layout(basis.blocks, basis.axes | finer).size > 2 * settings.BUDGET:
        return math.inf
    try:
        basis = problem.completed(basis.with_axes(finer))
        rough = pilot.with_at_least(ROUGH, dims, ROUGHNESS).gaussian(basis, gaussian.data)
        mode = constrained(rough, problem.system(basis, None, solution.system.loc - problem.loc), solver)[1]
    except (SolverError, ConstraintError):  # the first verdict stands
        return math.inf
    return float((rough.misfit(mode.coefficients) - gaussian.misfit(gaussian.mean)) / gaussian.noise)

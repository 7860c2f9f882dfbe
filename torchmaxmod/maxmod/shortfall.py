"""The last checks of a fit: whether it leaves out much that the rows, or its kernel, show to be there."""

import contextlib

import torch
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.common.ranks import total
from torchmaxmod.constraints.joint import Joint
from torchmaxmod.errors import SolverError
from torchmaxmod.gp.contradiction import contradiction
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.hyperparameters import Hyperparameters
from torchmaxmod.gp.solution import Solution, solve
from torchmaxmod.maxmod.scans.neighbours import find_seasons, find_structure
from torchmaxmod.maxmod.search import Search

MATERIAL = 0.01  # A warning needs the structure to have at least this variance.


@torch.no_grad()
def hidden_contradiction(search: Search, solution: Solution, own: Hyperparameters) -> str | None:
    """A message if the rows contradict a shape of interactions, although the fit has no such interaction.

    A reversed one gains nothing under the shape, so the search leaves it out, and the shape then costs nothing.
    """
    basis, context = solution.basis, search.fit.context
    if search.options.structure == "additive" or search.shifted or search.stopped == "max_time":
        return None
    for shape in (shape for shape in context.constraints if isinstance(shape, Joint)):
        dims = [dim for dim in shape.dims if dim in basis.axes]
        if len(dims) < 2 or basis.block_with(dims) is not None:
            continue
        blocks = context.linked(basis.blocks, dims)
        if Layout(blocks, basis.axes, basis.gridless).size > settings.BUDGET:
            continue
        joined = HatBasis.on(blocks, basis.axes, basis.gridless)
        with contextlib.suppress(SolverError):  # The fit itself is solved, and must not fail for the sake of a test.
            if message := contradiction(solve(solution.problem, joined, own, search.options.solver)):
                return message
    return None


def shortfall(search: Search, solution: Solution) -> str | None:
    """A message for the user, if the model's `solution` misses a material part of the function."""
    fit, stopped, labels = search.fit, search.stopped, solution.problem.columns.labels()
    context, rows = fit.context, fit.rows.everything()
    if stopped == "max_steps" or not context.policy.checks_residuals:
        return None

    def residuals_of(data: Data) -> Tensor:
        fitted = solution.values(data.X)
        fitted = (solution.problem.loc + solution.problem.scale * fitted - rows.problem.loc) / rows.problem.scale
        return data.own_errors(data.y - fitted)

    data, residuals = rows.data, residuals_of(rows.data)
    left = float(total(data.weights @ residuals.square(), data.group) / data.total_weight)
    least = max(MATERIAL, settings.MATERIAL_TO_NOISE * left)
    if left < least:
        return None
    joint = context.joint_dims(fit.layout)
    found = find_structure(context.inputs, rows.sample, residuals_of(rows.sample), settings.ALARM, joint)
    found += find_seasons(context.inputs, data, residuals, settings.ALARM)
    if not rows.is_whole:  # All rows are too many for the sets of inputs, but not for each one alone.
        found += find_structure(context.inputs, data, residuals, settings.ALARM)
    missed = [(each.variance, " along " + " and ".join(labels[dim] for dim in each.dims)) for each in found]
    if search.shifted and (slopes := search.shifted.interaction()) and slopes[0] >= least:
        return (
            f"The effect of {labels[slopes[1]]} differs between the levels of {labels[search.shifted.block.dim]}, "
            f"by about {min(slopes[0], 1):.0%} of the variance of y. But with so many levels, each only shifts "
            "the function. Group them into a few hundred."
        )
    unresolved = min(fit.spec.unresolved, left)
    crowded = [labels[dim] for dim in fit.layout.smooth if not context.inputs[dim].can_be_smooth]
    if stopped != "evidence":
        missed.append((unresolved, ""))
    elif crowded and unresolved >= least:
        return (
            f"The rows lie too unevenly along {crowded[0]} for a spline, so the fit may miss about "
            f"{min(unresolved, 1):.0%} of the variance of y. Look for stray values, take that input's logarithm, "
            'or leave smooth at "auto".'
        )
    variance, where = max(missed, default=(0.0, ""))
    if variance < least:
        return None
    remedy = "Check the constraints, and the rows for outliers" if stopped == "evidence" else f"Raise {stopped}"
    return f"The fit misses structure{where} worth about {min(variance, 1):.0%} of the variance of y. {remedy}."

"""Further moves for exact observations, which need more knots than a noisy fit asks for."""

from torchmaxmod.basis import evaluation, functions
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout, join_groups
from torchmaxmod.common import settings
from torchmaxmod.errors import SolverError
from torchmaxmod.gp.hyperparameters import Hyperparameters
from torchmaxmod.gp.solution import solve
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.problem.problem import Problem

STRAINED = 1e6  # If the MAP's |z|² per row is larger, the exact rows were met only through rounding errors.
GROWTH = 1.25  # The basis grows by this factor in a round.


def interpolates(fit: Fit, problem: Problem, own: Hyperparameters) -> bool:
    """Whether the exact observations can be met without bending the function far from the noisy `fit`.

    `problem` is the model's, with the exact rows. `fit` is of rows that are standardised differently.
    Far means by more than about three sds of the noise that `fit` found.
    """
    context, working = fit.context, fit.rows.problem
    try:
        solution = solve(problem, fit.basis.rescaled(working.scale / problem.scale), own, context.options.solver)
    except SolverError:
        return False
    if solution.mode.white.square().sum() > STRAINED * problem.count:
        return False
    level = functions.constant(fit.basis, problem.domain.new_tensor(working.loc))
    exact = (solution.unscaled(solution.mode.coefficients) - level) / working.scale
    return bool(functions.mean_square(fit.basis, exact - fit.coefficients) < 10 * fit.pilot.noise + settings.RINGING)


def towards_interpolation(fit: Fit) -> Layout | None:
    """Knots at the rows that the fit misses most; failing that, hats, one more input, or one more merge.

    With a knot at every coordinate of every row, one grid of hats interpolates any data that have the shape.
    """
    context, data, structure = fit.context, fit.rows.sample, fit.context.options.structure
    budget, residuals = context.budget(fit.pilot.noise), data.y - evaluation.evaluate(*fit.function, data.X)
    layout = first = Layout(fit.basis.blocks, fit.basis.axes, fit.basis.gridless)
    for row in data.X[(residuals * data.weights).abs().argsort(descending=True)[:500]]:
        gaps = {dim: float((t - row[dim]).abs().min()) / context.inputs[dim].span for dim, t in layout.knots.items()}
        for dim in sorted(gaps, key=gaps.__getitem__, reverse=True):
            grown = layout.with_axes({dim: context.inputs[dim].grown(layout.axes[dim], row[dim, None], False)})
            if layout.size < grown.size <= budget:
                layout = grown
                break
        if layout.size >= GROWTH * first.size:
            break
    if layout is not first:
        return layout
    if straight := [dim for dim in first.smooth if context.may_straighten(dim)]:
        return first.with_axes({dim: Axis(first.axes[dim].knots) for dim in straight})
    candidates = []
    for dim in (dim for dim, column in enumerate(context.inputs) if dim not in first.axes and len(column.values) > 1):
        axes = {**first.axes, dim: context.first_axis(dim, fit.pilot.kernel)}
        candidates.append(Layout([axes] if structure == "tensor" else [*first.blocks, [dim]], axes, first.gridless))
    if structure != "additive":
        candidates += [
            Layout(join_groups([*first.blocks, first.blocks[0] + b], 1), first.axes, first.gridless)
            for b in first.blocks[1:]
        ]
    return next((candidate for candidate in candidates if candidate.size <= budget), None)

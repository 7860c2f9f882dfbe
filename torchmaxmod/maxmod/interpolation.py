"""Further moves for exact observations, which need more knots than the evidence asks for."""

from torchmaxmod.basis import functions
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout, join_groups
from torchmaxmod.errors import SolverError
from torchmaxmod.hyperparameters.modules import Hyperparameters
from torchmaxmod.inference.solution import solve
from torchmaxmod.maxmod.fits import Fit
from torchmaxmod.maxmod.setting import Setting
from torchmaxmod.problem.problem import Problem

BENDING = 1e-5  # as a share of var(y): how far the interpolant may lie from the noisy fit, besides ten times the noise
STRAINED = 1e6  # squared sds for each row: so far from the mean, only rounding has met them
GROWTH = 1.25  # of the basis in a round
AMPLE = 4  # knots for each row, by which splines have had their chance


def interpolates(setting: Setting, fit: Fit, problem: Problem, own: Hyperparameters) -> bool:
    """Whether the exact observations can be met without bending the function far from the noisy `fit`."""
    try:
        solution = solve(problem, fit.basis, own, setting.options.solver)
    except SolverError:
        return False
    if solution.mode.white.square().sum() > STRAINED * problem.count:
        return False
    level = functions.constant(fit.basis, problem.domain.new_tensor(setting.problem.loc))
    exact = (solution.unscaled(solution.mode.coefficients) - level) / setting.problem.scale
    return bool(functions.mean_square(fit.basis, exact - fit.coefficients) < 10 * fit.pilot.noise + BENDING)


def towards_interpolation(setting: Setting, fit: Fit, budget: int) -> Layout | None:
    """Knots at the rows that the fit misses most; failing that, hats, one more input, or one more merge.

    With a knot at every coordinate of every row, one grid of hats interpolates any data that have the shape.
    """
    data, structure = setting.data, setting.options.structure
    layout = first = Layout(fit.basis.blocks, fit.basis.axes)
    straight = {
        dim: Axis(axis.knots) for dim, axis in first.axes.items() if axis.smooth and setting.may_straighten(dim)
    }
    if straight and first.size >= AMPLE * data.count:
        return first.with_axes(straight)
    for row in data.X[(fit.residuals(data) * data.weights).abs().argsort(descending=True)[:500]]:
        gaps = {dim: float((t - row[dim]).abs().min()) / setting.inputs[dim].span for dim, t in layout.knots.items()}
        for dim in sorted(gaps, key=gaps.__getitem__, reverse=True):
            grown = layout.with_axes({dim: setting.inputs[dim].grown(layout.axes[dim], row[dim, None], False)})
            if layout.size < grown.size <= budget:
                layout = grown
                break
        if layout.size >= GROWTH * first.size:
            break
    if layout is not first or straight:
        return layout if layout is not first else first.with_axes(straight)
    candidates = []
    for dim in (dim for dim, column in enumerate(setting.inputs) if dim not in first.axes and len(column.values) > 1):
        axes = {**first.axes, dim: setting.first_axis(dim, fit.pilot.kernel)}
        candidates.append(Layout([axes] if structure == "tensor" else [*first.blocks, [dim]], axes))
    if structure != "additive":
        candidates += [
            Layout(join_groups([*first.blocks, first.blocks[0] + b], 1), first.axes) for b in first.blocks[1:]
        ]
    return next((candidate for candidate in candidates if candidate.size <= budget), None)

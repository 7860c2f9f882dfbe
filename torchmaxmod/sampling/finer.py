"""The basis of the draws. The MAP needs knots where it bends, but draws need them wherever they might bend."""

import numpy as np

from torchmaxmod.basis import mesh
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.gp.solution import Solution


def finer_basis(solution: Solution) -> HatBasis:
    """The MAP's basis, with its widest and fullest cells halved: between doses, past the rows, and along a line.

    Sharded rows keep the MAP's basis, so that one rank can draw without the others. So does a loop's plain kernel,
    whose knots were planned for the draws from the start, and so does a map along fibres.
    """
    basis, problem = solution.basis, solution.problem
    is_plain = solution.pilot is not None and solution.pilot.kernel.plain
    if problem.group is not None or is_plain or solution.fibres is not None:
        return basis
    X = problem.rows.X.detach()[:: 1 + problem.count // settings.SEARCH_ROWS].cpu().numpy()
    values = {dim: np.unique(X[:, dim]) for dim in basis.axes if not problem.columns.type_of(dim).levels}
    # An input that needed many knots is rough, so it may well bend within its wider cells too.
    cells = {dim: max(settings.FEW_KNOTS, len(basis.axes[dim])) for dim in values}
    for share in (1, 1 / 2, 1 / 4, 1 / 8):
        axes = {dim: _finer_axis(basis.axes[dim], own, share * cells[dim], len(X)) for dim, own in values.items()}
        size = Layout(basis.blocks, basis.axes | axes, basis.gridless).size
        if size <= basis.size + settings.QUICK_KNOTS:
            return basis.with_axes(axes) if size > basis.size else basis
    return basis


def _finer_axis(axis: Axis, values: np.ndarray, cells: float, rows: int) -> Axis:
    knots = axis.knots.cpu().numpy()
    least = settings.SEPARATION * (knots[-1] - knots[0])
    knots = mesh.following(knots, values, cells, least)
    if 1 < len(values) <= min(cells, rows / 2):
        # Doses such as 1, 3 and 999 differ as much by rank however close they lie, so a draw may bend between any two.
        knots, least = mesh.within_gaps(knots, values), 0.0
    finer = Axis(axis.knots.new_tensor(mesh.graded(knots, least) if axis.smooth else knots), axis.smooth)
    return finer if len(finer) > len(axis) and finer.overshoot <= settings.OVERSHOOT else axis

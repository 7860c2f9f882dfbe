"""By how much a fit's errors on rows left out flatter it, because it has learnt its kernel and its inputs from them.

A few refits measure that. Each leaves out a fold, takes back the inputs that were dropped, and trains from the fit's
own hyperparameters. Its errors on the fold are set against those that the fit's hyperparameters make there without it.
"""

import math

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.common.labels import labels_of, run_labels
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.gp.shared import SharedData
from torchmaxmod.gp.solution import Solution
from torchmaxmod.kernels.parameters import VARIANCE
from torchmaxmod.maxmod.scans.idle_inputs import input_charge, without_idle_inputs

FOLDS = 5
FEWEST_ROWS = 10  # With fewer, a refit mostly shows what a fold less costs.
MOST_ROWS = 400  # Among more observations, the parameters of a kernel take up too few to count.
WORK = 2e9  # The most multiplications for the long axes of one kernel. Training works that out some 50 times.
MOST_INPUTS = 48  # At most so many of the dropped inputs come back.


@torch.no_grad()
def optimism(solution: Solution) -> float:
    """What errors and sds must be multiplied by. It is 1 unless the refits err more, by over a standard error."""
    pilot, layout, data = solution.pilot, solution.basis, solution.scoring_rows
    # An optimisation's firm priors leave little to learn, and curves bring their own kernels.
    if pilot is None or pilot.kernel.form != "full" or data.group is not None or layout.curves is not None:
        return 1.0
    if data.stacked.count > MOST_ROWS or sum(len(axis) ** 3 for axis in layout.axes.values()) > WORK / 50:
        return 1.0
    if int((labels := _left_out_together(solution, data)).max()) + 1 < (
        FEWEST_ROWS if labels is data.labels else FOLDS
    ):
        return 1.0
    wide, start = _with_dropped_inputs(solution, pilot, data)
    kept = {dim for block in layout.blocks if len(block) > 1 for dim in block}
    before, after = [], []
    for fold in range(FOLDS):
        rest, held = data.taken(labels % FOLDS != fold), data.taken(labels % FOLDS == fold).values_only
        trained = start.on(wide, rest).climbed(settings.WARM_ITERATIONS)
        chosen = wide if wide.gridless else without_idle_inputs(trained, kept, input_charge(data.X.shape[1]))
        before.append(_losses(pilot, layout, rest, held))
        after.append(_losses(trained.pilot, chosen, rest, held))
    losses = torch.cat(before)
    growth = torch.cat(after) - losses
    shown = (growth.mean() - growth.std(correction=0) / math.sqrt(len(growth))).clamp_min(0)
    return math.sqrt(1 + shown / losses.mean().clamp_min(settings.PRECISION))


def _left_out_together(solution: Solution, data: Data) -> Tensor:
    if isinstance(data, SharedData):
        return labels_of(data.blocks.labels[:, None])
    axis = solution.problem.axis_of_runs(solution.basis)
    return data.labels if axis is None else run_labels(data.X, axis)


def _with_dropped_inputs(solution: Solution, pilot: Pilot, data: Data) -> tuple[Layout, Pilot]:
    """Each comes back as a line, about as steep as chance would make it."""
    layout, problem, varies = solution.basis, solution.problem, (data.X[:1] != data.X).any(0).tolist()
    known = {*layout.active_dims, *problem.columns.categories}
    dims = [dim for dim in range(problem.columns.count) if varies[dim] and dim not in known][:MOST_INPUTS]
    axes = layout.axes | {dim: Axis(problem.domain[:, dim]) for dim in dims}
    chance = max(2**2 * pilot.noise / float(data.total_weight), settings.PRECISION)
    return Layout([*layout.blocks, *zip(dims)], axes, layout.gridless), pilot.with_kernel(
        VARIANCE, dims, math.log(chance)
    )


def _losses(pilot: Pilot, layout: Layout, rest: Data, held: Data) -> Tensor:
    return held.weights * (held.y - held.observed(layout, pilot.gaussian(layout, rest).mean)).square()

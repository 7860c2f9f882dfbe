"""Add knots at kinks and on both sides of jumps, which move too few rows for their neighbours to show them."""

import math
from collections.abc import Iterator, Mapping

import torch

from torchmaxmod.basis.layout import Layout
from torchmaxmod.common.ranks import gathered
from torchmaxmod.constraints.shapes import monotone_sign
from torchmaxmod.maxmod import starts
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.knots.inputs import Input
from torchmaxmod.maxmod.moves.base import Proposal, named
from torchmaxmod.maxmod.moves.repair import may_be_repaired, mean_square, repair
from torchmaxmod.maxmod.scans.kinks import KnotScan
from torchmaxmod.maxmod.survey import Survey


def kinks(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    if may_be_repaired(fit):
        inputs, weights = fit.context.inputs, fit.rows.data.weights
        scans = {dim: KnotScan(inputs[dim], axis, fit.residuals, weights) for dim, axis in fit.layout.axes.items()}
        yield from _at_clear_places(fit, scans)


def sharper_jumps(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """For a fit to all rows. The sample could only place a jump between two rows of its own."""
    data, scans = fit.rows.data, {}
    for dim, axis in fit.layout.axes.items():
        column = fit.context.inputs[dim]
        if (cells := column.cells_near_jumps(axis)).any():
            is_near = cells[axis.locate(data.X[:, dim])[0]]
            own = torch.stack([part[is_near] for part in (data.X[:, dim], fit.residuals, data.weights)])
            x, residuals, weights = torch.cat(gathered(own.cpu(), data.group), 1).to(own.device)
            if len(x):
                scans[dim] = KnotScan(Input(x, column.ends, column.separation), axis, residuals, weights)
    yield from _at_clear_places(fit, scans)


def _at_clear_places(fit: Fit, scans: Mapping[int, KnotScan]) -> Iterator[Proposal]:
    context, layout, noise, count = fit.context, fit.layout, mean_square(fit) + 1e-300, fit.rows.data.count
    tests, axes, explained = sum(len(scan.column.values) for scan in scans.values()), {}, 0.0
    for dim, scan in scans.items():
        places, chi_square = scan.clear_places(noise, tests, bool(monotone_sign(context.constraints, dim)))
        grown = scan.column.grown(scan.axis, places, context.may_straighten(dim)) if len(places) else scan.axis
        if len(grown) > len(scan.axis):
            axes[dim], explained = grown, explained + chi_square / count
    if axes:
        start = starts.with_steps(fit.pilot, list(axes))
        # Steps are unlikely a priori, so a start that makes a smooth input rough must make up for that.
        charge = start.kernel.roughness_penalty() - fit.pilot.kernel.roughness_penalty()
        if explained > -math.expm1(-2 * charge / count):  # Explaining a share s gains -log(1 - s) / 2 nats a row.
            layout = Layout(layout.blocks, layout.axes | axes, layout.gridless)
            yield repair(f"knots at kinks along {named(axes)}", fit, layout, [start], charge)

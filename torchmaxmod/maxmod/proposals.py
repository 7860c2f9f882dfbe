"""The repairs that residuals can call for: a larger layout, and hyperparameters to train it from."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod._ranks import gathered, total
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout, join_groups
from torchmaxmod.hyperparameters.pilot import Pilot
from torchmaxmod.kernels.anova import COUPLING, LENGTH, RANK, ROUGH, TREND, VARIANCE
from torchmaxmod.maxmod.candidate import Candidate
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.inputs import Input
from torchmaxmod.maxmod.kinks import KnotScan
from torchmaxmod.maxmod.residuals import Structure
from torchmaxmod.posterior.data import Data


class Repair(NamedTuple):
    """A layout to try, and the pilots to train it from; the one that fits best untrained goes first."""

    layout: Layout
    starts: Sequence[Pilot]


def for_structures(context: Context, fit: Candidate, found: Sequence[Structure]) -> Iterator[Repair]:
    """A block for each structure, on knots at its scale; then on ever fewer knots, for a budget that is too small.

    A missed input, a season and a missed interaction are all repaired in this way.
    """
    if not found:
        return
    step = math.sqrt(2)  # The cells only just follow a structure, so the first try has one step more knots than cells.
    starts = [_at_their_scale(fit.pilot, found, step), _only_larger(fit.pilot, found)]
    if any(structure.period for structure in found):
        starts.append(_with_cycles(fit.pilot, found))
    knots_for_a_cell = step
    while knots_for_a_cell * max(structure.cells for structure in found) >= 1:
        yield Repair(_layout_for(context, fit, found, knots_for_a_cell), starts)
        knots_for_a_cell /= step


def _only_larger(pilot: Pilot, found: Sequence[Structure]) -> Pilot:
    """`pilot`, with enough variance for the structures. It suits those that only lacked knots."""
    for structure in found:
        pilot = pilot.with_at_least(VARIANCE, structure.dims, structure.variance)
        if len(structure.dims) == 1:
            pilot = pilot.with_at_least(ROUGH, structure.dims, settings.ROUGH)
    return pilot


def _at_their_scale(pilot: Pilot, found: Sequence[Structure], knots_for_a_cell: float) -> Pilot:
    """`pilot`, with lengthscales no longer than the gaps between the new knots. For signal mistaken for noise."""
    for structure in found:
        dims, variance = structure.dims, structure.variance
        pilot = pilot.with_at_least(VARIANCE, dims, variance)
        pilot = pilot.with_at_most(LENGTH, dims, 1 / (knots_for_a_cell * structure.cells))
        # The cells are of ranks, so the distances must be too.
        pilot = pilot.with_at_least(RANK, dims, structure.cells)
        pilot = pilot.with_at_most(TREND, dims, 1.0)  # At these odds a straight line is at most half of the effect.
        if len(dims) > 1:  # An interaction of k inputs has the product of their variances, times k - 1 couplings.
            product = float(pilot.kernel.raw[VARIANCE, list(dims)].sum().exp())
            pilot = pilot.with_at_least(COUPLING, dims, (variance / product) ** (1 / (len(dims) - 1)))
    return _with_less_noise(pilot, found)


def as_seasons(pilot: Pilot, untrained: Pilot, found: Sequence[Structure]) -> Pilot:
    """`pilot`, with cycles in place of the variance, short lengthscale or roughness that has followed them so far."""
    dims = [structure.dims[0] for structure in found]
    for parameter in (VARIANCE, LENGTH, ROUGH):
        pilot = pilot.with_kernel(parameter, dims, untrained.kernel.raw[parameter, dims])
    return _with_cycles(pilot, found)


def _with_cycles(pilot: Pilot, found: Sequence[Structure]) -> Pilot:
    kernel = pilot.kernel
    for structure in found:
        if structure.period is not None:
            for order, variance in enumerate(structure.overtones, 1):
                kernel = kernel.with_cycle(structure.dims[0], structure.period / order, variance)
    return _with_less_noise(dataclasses.replace(pilot, kernel=kernel), found)


def _with_less_noise(pilot: Pilot, found: Sequence[Structure]) -> Pilot:
    """Subtract the structures' variances. They are rough estimates, so keep at least a quarter of the noise."""
    return pilot.with_noise(max(pilot.noise - sum(structure.variance for structure in found), pilot.noise / 4))


def _layout_for(context: Context, fit: Candidate, found: Sequence[Structure], knots_for_a_cell: float) -> Layout:
    """The basis of `fit`, with the inputs of each structure in one block and on finer knots."""
    axes: dict[int, Axis] = {}
    blocks, budget = join_groups(fit.basis.blocks, 1), context.options.budget(context.problem, fit.pilot.noise)
    for structure in found:
        blocks = context.linked(blocks, structure.dims) if len(structure.dims) > 1 else blocks
        for dim in structure.dims:
            column, axis = context.inputs[dim], fit.basis.axes.get(dim) or context.first_axis(dim, fit.pilot.kernel)
            cells = round(knots_for_a_cell * structure.cells)
            # Only a season says what lies between the rows, and so can use more knots than there are values.
            places = column.finer(axis, cells if structure.period else min(cells, len(column.values) - 1))
            axes[dim] = Axis(column.joined(axis.knots, places), axis.smooth)
            if len(axes[dim]) <= budget:  # To test a spline on thousands of knots, which cannot be had, takes seconds.
                axes[dim] = column.grown(axis, places, context.may_straighten(dim))
    axes = {**fit.basis.axes, **axes}
    grids = [axes] if context.options.structure == "tensor" else join_groups([*blocks, *zip(axes)], 1)
    return Layout(grids, axes, fit.basis.gridless)


def for_kinks(context: Context, fit: Candidate, residuals: Tensor) -> Iterator[Repair]:
    """Knots at kinks and on both sides of jumps, which move too few rows for their neighbours to show them."""
    data, inputs = context.data, context.inputs
    scans = {dim: KnotScan(inputs[dim], axis, residuals, data.weights) for dim, axis in fit.basis.axes.items()}
    return _at_clear_places(context, fit, scans, _noise(data, residuals))


def for_sharper_jumps(context: Context, fit: Candidate, data: Data, residuals: Tensor) -> Iterator[Repair]:
    """Knots that place the known jumps more exactly, from the `residuals` of all rows, which `data` holds.

    The sample can only place a jump between two of its own rows. With sharded rows, every rank must call this.
    """
    scans = {}
    for dim, axis in fit.basis.axes.items():
        column = context.inputs[dim]
        if (cells := column.cells_near_jumps(axis)).any():
            is_near = cells[axis.locate(data.X[:, dim])[0]]
            own = torch.stack([part[is_near] for part in (data.X[:, dim], residuals, data.weights)])
            x, errors, weights = torch.cat(gathered(own.cpu(), data.group), 1).to(own.device)
            if len(x):
                scans[dim] = KnotScan(Input(x, column.ends, column.separation), axis, errors, weights)
    return _at_clear_places(context, fit, scans, _noise(data, residuals))


def _noise(data: Data, residuals: Tensor) -> float:
    return float(total(data.weights * residuals @ residuals, data.group)) / data.count + 1e-300


def _at_clear_places(context: Context, fit: Candidate, scans: Mapping[int, KnotScan], noise: float) -> Iterator[Repair]:
    basis, pilot, axes = fit.basis, fit.pilot, {}
    tests = sum(len(scan.column.values) for scan in scans.values())
    for dim, scan in scans.items():
        column, axis = scan.column, scan.axis
        places = scan.clear_places(noise, tests, context.is_monotone(dim))
        if len(places) and len(grown := column.grown(axis, places, context.may_straighten(dim))) > len(axis):
            axes[dim] = grown
    if axes:
        # The kernel would smooth the feature away, unless each knot may vary by itself about as much as the noise.
        dims = list(axes)
        least = (pilot.noise / pilot.kernel.raw[VARIANCE, dims].exp()).clamp_max(1).log()
        rough = pilot.with_kernel(ROUGH, dims, torch.maximum(pilot.kernel.raw[ROUGH, dims], least))
        yield Repair(Layout(basis.blocks, basis.axes | axes, basis.gridless), [rough])


def for_ringing(context: Context, fit: Candidate) -> Iterator[Repair]:
    """Hats in place of the splines that the shape holds back: beside a kink, a spline with the shape fits badly."""
    axes = fit.basis.axes
    if dims := [dim for dim in fit.held_back if axes[dim].curved and context.may_straighten(dim)]:
        yield Repair(fit.basis.with_axes({dim: Axis(axes[dim].knots) for dim in dims}), [fit.pilot])

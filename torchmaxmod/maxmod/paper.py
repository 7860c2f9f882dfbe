"""The rounds under `tol`, as in the paper: each makes the one move with the largest criterion plus reward."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import torch

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Layout, join_groups
from torchmaxmod.common import settings
from torchmaxmod.kernels.parameters import VARIANCE
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.moves.repair import mean_square
from torchmaxmod.maxmod.rounds import Grown, Rounds, criterion
from torchmaxmod.maxmod.scans.kinks import KnotScan

SHORTLIST = 3  # So many of the most promising moves are solved in a round.


class Offer(NamedTuple):
    """A move: the mean squared change that it is expected to make, its reward, and the layout after it."""

    change: float
    reward: float
    layout: Layout


def single_moves(planned: Fit, start: HatBasis) -> Rounds:
    """From the start on, with the kernel and within the blocks of the `planned` fit, until no move reaches `tol`."""
    context, problem = planned.context, planned.rows.problem
    spec = Spec(
        context.without_deadline(), planned.rows.sample_only(), context.start.with_levels(planned.layout.levels)
    )
    pilot, budget = spec.bounded(planned.trained.pilot), context.budget(planned.pilot.noise)
    fit = Fit.of(spec, pilot)
    blocks = join_groups([*planned.layout.restricted(context.start.axes).blocks, *context.start.blocks], 1)
    if (joined := _layout(fit, blocks, context.start.axes)) != fit.layout and joined.size <= budget:
        old, fit = fit, Fit.of(dataclasses.replace(spec, layout=joined), pilot)
        yield Grown(fit, criterion(old, fit))
    while True:
        offers = [offer for dim in range(len(context.inputs)) for offer in _offers(planned, fit, dim)]
        allowed = [offer for offer in offers if offer.layout.size <= budget]
        allowed.sort(key=lambda offer: -offer.change / max(offer.layout.size - fit.layout.size, 1) - offer.reward)
        # A coarse basis would bend to what it cannot follow. So the noise's sd counts as at least half the residuals'.
        noisier = pilot.with_noise(max(pilot.noise, mean_square(fit) / 2**2))
        old = Fit.of(fit.spec, noisier, fit.function)  # so that a change of the noise does not pass for that of a move
        trials = []
        for _, reward, layout in allowed[:SHORTLIST]:
            new = Fit.of(dataclasses.replace(spec, layout=layout), noisier, old.function)
            trials.append(Grown(new, criterion(old, new), reward))
        best = max(trials, key=lambda trial: trial.criterion + trial.reward, default=None)
        if best is None or (best.criterion + best.reward) * problem.scale**2 < (context.options.tol or 0.0):
            return "max_knots" if len(allowed) < len(offers) else "tol"
        yield best
        fit = best.fit
        if context.options.deadline.passed and context.problem.rows.exact is None:
            return "max_time"


def _layout(fit: Fit, blocks: Iterable[Iterable[int]], axes: Mapping[int, Axis]) -> Layout:
    return Layout(blocks, axes, fit.layout.gridless)


def _offers(planned: Fit, fit: Fit, dim: int) -> list[Offer]:
    context, basis, column, kernel = fit.context, fit.layout, fit.context.inputs[dim], planned.pilot.kernel
    knot_reward, input_reward = context.options.rewards(fit.rows.problem)
    variance = float(kernel.raw[VARIANCE, dim].exp())
    if dim not in basis.axes:
        dims = {*basis.axes, dim}
        blocks = (
            [sorted(dims)]
            if context.options.structure == "tensor"
            else join_groups([*planned.layout.restricted(dims).blocks, *basis.blocks, [dim]], 1)
        )
        first = context.first_axis(dim, kernel)
        axes = [first, column.grown(first, column.by_rank(3)[1:-1], False)]  # two knots cannot show a bump
        layouts = [_layout(fit, blocks, {**basis.axes, dim: axis}) for axis in axes]
        return [
            Offer(variance * (dim in planned.layout.axes), input_reward, layout)
            for layout in layouts
            if len(column.values) > 1
        ]
    axis = basis.axes[dim]
    places = (axis.knots[:-1] + axis.knots[1:]) / 2
    places = places if axis.smooth else torch.cat([places, column.by_rank(2 * settings.PILOT_KNOTS + 1)])
    places = places[column.allowed(axis.knots, places)]
    if not len(places):
        return []
    cell, position = axis.locate(places)
    width = axis.knots.diff()[cell] / column.span
    contrast = torch.cat([-axis.features(places), torch.eye(len(places), dtype=places.dtype, device=places.device)], 1)
    surplus = variance * (contrast @ kernel.correlation(dim, torch.cat([axis.knots, places])) * contrast).sum(1)
    shift, norm, _ = KnotScan(column, axis, fit.residuals, fit.rows.data.weights).sums(places, False)
    change = (shift / (norm + fit.pilot.noise / surplus.clamp_min(1e-300))).square() * width * settings.NOVELTY / 3
    rewards, lines = knot_reward * width * torch.minimum(position, 1 - position), basis.size / len(axis)
    best = int((change / lines + rewards).argmax())
    grown = column.grown(axis, places[best, None], context.may_straighten(dim))
    if len(grown) <= len(axis):
        return []
    return [Offer(float(change[best]), float(rewards[best]), _layout(fit, basis.blocks, {**basis.axes, dim: grown}))]

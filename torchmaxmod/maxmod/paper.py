"""A round under `tol`, as in the paper: the one move with the largest criterion plus reward."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod.basis.layout import Layout, join_groups
from torchmaxmod.kernels.anova import VARIANCE
from torchmaxmod.maxmod.candidate import Candidate, solve
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.kinks import KnotScan
from torchmaxmod.maxmod.plan import Plan
from torchmaxmod.maxmod.schedule import restricted


class Offer(NamedTuple):
    """A move: the mean squared change that it is expected to make, its reward, and the layout after it."""

    change: float
    reward: float
    layout: Layout


def best_single_move(context: Context, plan: Plan, fit: Candidate) -> tuple[Candidate | None, float, bool]:
    """The best move's fit if it reaches `tol`; its reward; and, if none does, whether the budget held one back."""
    residuals, size = fit.residuals(context.data), fit.basis.size
    offers = [offer for dim in range(len(context.inputs)) for offer in _offers(context, plan, fit, residuals, dim)]
    allowed = [offer for offer in offers if offer.layout.size <= plan.target.budget]
    allowed.sort(key=lambda offer: -offer.change / max(offer.layout.size - size, 1) - offer.reward)
    # A coarse basis would bend to what it cannot follow. So the noise's sd counts as at least half the residuals'.
    mean_square = float(context.data.weights @ residuals.square()) / len(residuals)
    pilot = plan.pilot.with_noise(max(plan.pilot.noise, mean_square / 2**2))
    old = solve(context, fit.basis, pilot, fit)  # so that a change of the noise does not pass for that of a move
    trials = [(solve(context, layout, pilot, old), reward) for _, reward, layout in allowed[: settings.SHORTLIST]]
    values = [new.criterion + reward for new, reward in trials]
    if not values or max(values) * context.problem.scale**2 < (context.options.tol or 0.0):
        return None, 0.0, len(allowed) < len(offers)
    return *trials[values.index(max(values))], False


def _offers(context: Context, plan: Plan, fit: Candidate, residuals: Tensor, dim: int) -> list[Offer]:
    basis, column, kernel = fit.basis, context.inputs[dim], plan.pilot.kernel
    (knot_reward, input_reward), variance = (
        context.options.rewards(context.problem),
        float(kernel.raw[VARIANCE, dim].exp()),
    )
    if dim not in basis.axes:
        planned = any(dim in block for block in plan.blocks)
        dims = {*basis.axes, dim}
        blocks = (
            [sorted(dims)]
            if context.options.structure == "tensor"
            else join_groups([*restricted(plan.blocks, dims), *basis.blocks, [dim]], 1)
        )
        first = context.first_axis(dim, kernel)
        axes = [first, column.grown(first, column.by_rank(3)[1:-1], False)]  # two knots cannot show a bump
        layouts = [Layout(blocks, {**basis.axes, dim: axis}) for axis in axes]
        return [Offer(variance * planned, input_reward, layout) for layout in layouts if len(column.values) > 1]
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
    shift, norm, _ = KnotScan(column, axis, residuals, context.data.weights).sums(places, False)
    change = (shift / (norm + fit.pilot.noise / surplus.clamp_min(1e-300))).square() * width * settings.NOVELTY / 3
    rewards, lines = knot_reward * width * torch.minimum(position, 1 - position), basis.size / len(axis)
    best = int((change / lines + rewards).argmax())
    grown = column.grown(axis, places[best, None], context.may_straighten(dim))
    if len(grown) <= len(axis):
        return []
    return [Offer(float(change[best]), float(rewards[best]), Layout(basis.blocks, {**basis.axes, dim: grown}))]

"""Larger bases that the residuals call for. Each is kept only if the judge agrees."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout, join_groups
from torchmaxmod.hyperparameters.pilot import Pilot
from torchmaxmod.kernels.anova import COUPLING, LENGTH, ROUGH, TREND, VARIANCE
from torchmaxmod.maxmod.candidate import Candidate, solve, with_noise_floor
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.judge import Contestant, beats
from torchmaxmod.maxmod.kinks import KnotScan
from torchmaxmod.maxmod.residuals import Structure, find_structure
from torchmaxmod.posterior.data import Data


class Repair(NamedTuple):
    """A layout to try, and the pilots to train it from."""

    layout: Layout
    starts: Sequence[Pilot]


class Repairer:
    """Proposes repairs and has them judged.

    Attributes:
        over_budget: Whether the budget has held a repair back.
    """

    def __init__(self) -> None:
        self.over_budget, self._tried = False, list[Layout]()

    def repaired(self, context: Context, fit: Candidate) -> Candidate | None:
        """A better fit than `fit`, if its residuals lead to one."""
        data = context.data
        if context.exploring or context.options.late:
            return None
        residuals = fit.residuals(data)
        if data.weights @ residuals.square() < settings.PRECISION * data.count:
            return None
        fitted = data.count - float(fit.posterior[0].residual_freedom())
        found = find_structure(
            context.inputs, data, residuals, settings.SUSPICION, fitted, context.joint_dims(fit.basis)
        )
        local = self.best(context, [*_for_kinks(context, fit, residuals), *_for_ringing(context, fit)], fit, data)
        # A few knots at kinks may account for all that the test has seen. In a cycle each would only help a little.
        mean_square = float(data.weights @ residuals.square() / data.total_weight)
        unexplained = max(1 - sum(structure.variance for structure in found) / mean_square, settings.MATERIAL)
        if local is not None and local.merit - fit.merit > -data.count * math.log(unexplained) / 2:
            return local
        better = self.best(context, self.for_structures(context, fit, found), local or fit, data, fit)
        if better is None and len(found) > 1:  # One false alarm must not sink the clearest finding.
            better = self.best(context, self.for_structures(context, fit, found[:1]), local or fit, data, fit)
        return better or local

    def best(
        self, context: Context, repairs: Iterable[Repair], rival: Candidate, data: Data, old: Candidate | None = None
    ) -> Candidate | None:
        """The first of `repairs` that the judge prefers to `rival` on `data`. They refine `old`, or else `rival`."""
        old, deadline = old or rival, context.options.deadline
        # The residuals that judge a repair have also picked it, so it must make up for the chance of a false alarm.
        goal = rival.merit - math.log(settings.SUSPICION)
        for layout, starts in repairs:
            if layout == old.basis or layout in self._tried or not self._can_afford(context, old, layout):
                continue
            if context.options.late:
                break
            self._tried.append(layout)
            pilots = (with_noise_floor(context, start, old.shape_cost / 4) for start in starts)
            start = max((pilot.trained(layout, data, 0) for pilot in pilots), key=lambda trial: trial.value).pilot
            trial = start.trained(layout, data, settings.ITERATIONS, deadline, goal)
            if trial.log_likelihood <= goal:  # The constraints can only lower it.
                continue
            new = solve(context, layout, trial.pilot, old, trial.gaussian)
            if not new.is_solved:
                continue
            contestants = (
                Contestant.of(new.merit, *new.posterior, context.data),
                Contestant.of(goal, *rival.posterior, context.data),
            )
            if not rival.is_solved or beats(*contestants):
                return new
        return None

    def for_structures(self, context: Context, fit: Candidate, found: Sequence[Structure]) -> Iterator[Repair]:
        """A block for each structure, with knots and a lengthscale at its scale. A missed input is one such."""
        if not found:
            return
        knots_a_cell = math.sqrt(
            2
        )  # The means of the best cells only just follow it, so a smooth fit needs more knots.
        while not self._can_afford(context, fit, layout := _holding(context, fit, found, knots_a_cell)):
            knots_a_cell /= math.sqrt(2)
            if knots_a_cell * max(structure.cells for structure in found) < 1:
                return
        gentle = short = fit.pilot
        for structure in found:
            dims, variance = structure.dims, max(structure.variance, settings.PRECISION)
            gentle, short = (pilot.with_at_least(VARIANCE, dims, variance) for pilot in (gentle, short))
            if len(dims) > 1:  # The interaction's variance is that of its inputs, times the coupling between each two.
                least = float(short.kernel.raw[VARIANCE, list(dims)].mean().exp())
                short = short.with_at_least(COUPLING, dims, (variance / least ** len(dims)) ** (1 / (len(dims) - 1)))
            short = short.with_at_most(LENGTH, dims, 1 / (math.sqrt(2) * structure.cells)).with_at_most(
                TREND, dims, 1.0
            )
            gentle = gentle.with_at_least(ROUGH, dims, settings.ROUGH) if len(dims) == 1 else gentle
        explained = sum(structure.variance for structure in found)
        yield Repair(layout, [short.with_noise(max(short.noise - explained, short.noise / 4)), gentle])

    def _can_afford(self, context: Context, fit: Candidate, layout: Layout) -> bool:
        affordable = layout.size <= context.options.budget(context.problem, fit.pilot.noise)
        self.over_budget |= not affordable
        return affordable


def _holding(context: Context, fit: Candidate, found: Sequence[Structure], knots_a_cell: float) -> Layout:
    """The basis of `fit`, with the inputs of each structure in one block and on finer knots."""
    axes: dict[int, Axis] = {}
    blocks = join_groups(fit.basis.blocks, 1)
    for structure in found:
        blocks = context.linked(blocks, structure.dims) if len(structure.dims) > 1 else blocks
        for dim in structure.dims:
            column, axis = context.inputs[dim], fit.basis.axes.get(dim) or context.first_axis(dim, fit.pilot.kernel)
            places = column.finer(axis, round(knots_a_cell * structure.cells))
            axes[dim] = column.grown(axis, places, context.may_straighten(dim))
    axes = {**fit.basis.axes, **axes}
    return Layout([axes] if context.options.structure == "tensor" else join_groups([*blocks, *zip(axes)], 1), axes)


def _for_kinks(context: Context, fit: Candidate, residuals: Tensor) -> Iterator[Repair]:
    """Knots at kinks and on both sides of jumps, which move too few rows for their neighbours to show them."""
    basis, pilot, axes = fit.basis, fit.pilot, {}
    tests = sum(len(context.inputs[dim].values) for dim in basis.axes)
    for dim, axis in basis.axes.items() if settings.T_KINKS else ():
        column = context.inputs[dim]
        places = KnotScan(column, axis, context.data, residuals).clear_places(tests, context.is_monotone(dim))
        if len(places) and len(grown := column.grown(axis, places, context.may_straighten(dim))) > len(axis):
            axes[dim] = grown
    if axes:
        # The kernel would smooth the feature away, unless each knot may vary by itself about as much as the noise.
        dims = list(axes)
        least = (pilot.noise / pilot.kernel.raw[VARIANCE, dims].exp()).clamp_max(1).log()
        rough = pilot.with_kernel(ROUGH, dims, torch.maximum(pilot.kernel.raw[ROUGH, dims], least))
        yield Repair(Layout(basis.blocks, basis.axes | axes), [rough])


def _for_ringing(context: Context, fit: Candidate) -> Iterator[Repair]:
    """Hats in place of splines that ring: those of rough effects, and those that the shape holds back."""
    rough = (fit.pilot.kernel.raw[ROUGH].exp() > settings.ROUGH).tolist()
    curved = [dim for dim, axis in fit.basis.axes.items() if axis.curved and context.may_straighten(dim)]
    if settings.T_HATS and (dims := [dim for dim in curved if rough[dim] or dim in fit.held_back]):
        yield Repair(fit.basis.with_axes({dim: Axis(fit.basis.knots[dim]) for dim in dims}), [fit.pilot])

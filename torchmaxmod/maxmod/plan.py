"""Which inputs share a block. Each choice is judged on the knots that the budget would give it."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod._numerics import ROUGH_DRAWS
from torchmaxmod.basis.gridless import Gridless
from torchmaxmod.basis.layout import Block, join_groups
from torchmaxmod.hyperparameters.pilot import Pilot, Trained
from torchmaxmod.maxmod.candidate import solve
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.judge import Contestant, beats
from torchmaxmod.maxmod.refinements import Refinements
from torchmaxmod.maxmod.schedule import Schedule, Scheduler, Target, after_steps
from torchmaxmod.maxmod.survey import Survey


@dataclass(frozen=True)
class Plan:
    """What growth aims for.

    Attributes:
        pilot: The hyperparameters.
        blocks: The blocks.
        schedule: The steps towards them.
        target: What the schedule was made for.
        left_out: The variance of the interactions that the joint pilot sees and the blocks do not hold.
        gridless: Blocks without a grid that stand beside the others from the start.
    """

    pilot: Pilot
    blocks: Sequence[Block]
    schedule: Schedule
    target: Target
    left_out: float = 0.0
    gridless: tuple[Gridless, ...] = ()


def target_for(context: Context, trained: Trained) -> Target:
    """The target for the knots, given what the posterior of all rows would leave unknown at a typical point."""
    noise = trained.pilot.noise
    # Over the rows, the upper quartile is usually near the mean. But one stray value can raise the mean a hundredfold.
    typical = trained.gaussian.typical_variance(lambda variances: variances.quantile(3 / 4))
    unknown = typical * trained.data.count / context.problem.count
    if context.options.optimising:  # A loop cares for the optimum, where its rows will gather.
        unknown = min(unknown, noise / settings.GATHERED)
    return Target(unknown, noise, context.options.budget(context.problem, noise))


def make_plan(survey: Survey) -> Plan:
    """The plan whose blocks the judge prefers: a sum, a partition of the inputs, or blocks that overlap."""
    context, additive, joint = survey.context, survey.additive, survey.joint
    estimates = _estimates(context, additive)
    if context.options.structure == "tensor":
        return _Planner(context, joint or additive, estimates).plan([(joint or additive).layout.active_dims])
    as_sum = _Planner(context, additive, estimates).plan(additive.layout.blocks)
    if joint is None or context.options.late or len(joint.layout.axes) < 2 or survey.gain <= 0:
        return as_sum
    planner = _Planner(context, joint, estimates, _interactions(joint))
    singles = join_groups([*zip(joint.layout.axes), *context.start.blocks], 1)
    if (leader := planner.trial(as_sum)) is None:
        return as_sum
    leader = planner.best(leader, planner.partitions(singles))
    if max(map(len, leader.plan.blocks)) > 2:
        leader = planner.best(leader, planner.overlaps(list(leader.plan.blocks)))
    if not context.options.late:  # The richest goes first, so all of these plans are made before any is tried.
        leader = planner.best(leader, reversed(list(planner.overlaps(singles))))
    return leader.plan


def plan_of(context: Context, trained: Trained, pilot: Pilot, blocks: Iterable[Iterable[int]], budget: int) -> Plan:
    """The plan for some `blocks`, which are not judged, with at most so many knots and the variances of `pilot`."""
    planner = _Planner(context, trained, {})
    planner.pilot, planner.target = pilot, dataclasses.replace(planner.target, budget=budget)
    return planner.plan(blocks)


class _Trial(NamedTuple):
    plan: Plan
    contestant: Contestant
    complexity: tuple[int, int]  # the pairs of inputs that interact, and then the knots


class _Planner:
    """Makes plans from a trained pilot; `pairs` holds the variance of each interaction that it sees."""

    def __init__(
        self,
        context: Context,
        trained: Trained,
        estimates: Mapping[int, Tensor],
        pairs: Mapping[Block, float] | None = None,
    ) -> None:
        self.context, self.pilot, self.pairs = context, trained.pilot, pairs or {}
        self.target, self.rows = target_for(context, trained), context.data.first(settings.JUDGED_ROWS)
        self.error = trained.pilot.noise + trained.gaussian.typical_variance()
        self._tried: list[Sequence[Block]] = []
        self._trained, self._estimates = trained, estimates
        self._refinements: dict[tuple[int, bool], Refinements] = {}

    def refinements(self, dim: int, blocks: Sequence[Block]) -> Refinements:
        """Those of one input within `blocks`. Plans share them, since each level is costly."""
        context = self.context
        axis = context.first_axis(dim, self.pilot.kernel, context.is_curve(dim, blocks))
        if (key := (dim, axis.smooth)) not in self._refinements:
            # With a few lone rows, what a coarse spline misses at them would pass for noise, so their effect counts.
            column = context.inputs[dim]
            is_sparse = len(column.values) <= settings.FEW_KNOTS and not column.discrete
            estimates = self._estimates if is_sparse or not axis.smooth else None
            self._refinements[key] = context.refinements(self._trained, {dim: axis}, estimates)[dim]
        return self._refinements[key]

    def plan(self, blocks: Iterable[Iterable[int]]) -> Plan:
        context = self.context
        joined, rewards = join_groups([*blocks, *context.start.blocks], 1), context.options.rewards(context.problem)
        refinements = {dim: self.refinements(dim, joined) for dim in {dim for block in joined for dim in block}}
        scheduler = Scheduler(self.pilot.kernel, joined, context.start, refinements, self.target, rewards)
        missed = (size for pair, size in self.pairs.items() if not any(set(pair) <= set(block) for block in joined))
        return Plan(self.pilot, joined, scheduler.run(context.options.optimising), self.target, sum(missed))

    def partitions(self, blocks: list[Block]) -> Iterator[Plan]:
        """Ever coarser partitions, which join the inputs that interact most first."""
        groups = list(self.pairs)
        if self.context.options.structure == "auto":
            groups.append(tuple({dim for block in blocks for dim in block}))
        for group in groups:
            joined = join_groups([*blocks, group])
            if joined != blocks and sum(2 ** len(block) for block in joined) <= self.target.budget:
                blocks = joined
                yield self.plan(blocks)

    def overlaps(self, blocks: list[Block]) -> Iterator[Plan]:
        """`blocks` with 1, 3, 9 and more of the pairs that they do not hold, and at last with all."""
        added, shown = 0, 0
        for number, pair in enumerate(self.pairs if self.context.may_overlap else (), 1):
            linked = self.context.linked(blocks, pair)
            blocks, added = linked, added + (linked != blocks)
            if added >= max(3 * shown, 1) or (number == len(self.pairs) and added > shown):
                shown = added
                yield self.plan(blocks)

    def trial(self, plan: Plan, goal: float = -math.inf) -> _Trial | None:
        """A plan's knots after a little training, which ends early if it cannot reach the log likelihood `goal`.

        It is `None` if time ran out, since to judge a large plan takes seconds.
        """
        layout = after_steps(plan.blocks, self.context.start, plan.schedule.steps)
        # Knots pay the schedule's penalty here too. Cutting the error variance by a share s gains s/2 nats a row.
        penalty = self.target.knot_penalty * layout.size / self.error * self.rows.count / 2
        pilot = plan.pilot.with_noise(plan.pilot.noise + plan.schedule.after + plan.left_out)
        deadline = self.context.options.deadline
        trained = pilot.trained(layout, self.rows, settings.QUICK_ITERATIONS, deadline, goal + penalty)
        if deadline.passed:
            return None
        contestant = Contestant.of(trained.log_likelihood - penalty, trained.gaussian, None, self.rows)
        return _Trial(plan, contestant, (sum(math.comb(len(block), 2) for block in layout.blocks), layout.size))

    def best(self, leader: _Trial, plans: Iterable[Plan]) -> _Trial:
        """The winner among `leader` and `plans`, tried until `PATIENCE` in a row fail to raise the likelihood."""
        context, highest, misses = self.context, -math.inf, 0
        for plan in () if context.options.late else plans:
            size = after_steps(plan.blocks, context.start, plan.schedule.steps).size
            if plan.blocks in self._tried or size > max(self.target.budget, context.start.size):
                continue
            self._tried.append(plan.blocks)
            trial = self.trial(plan, min(highest, leader.contestant.log_likelihood - settings.DECISIVE))
            if trial is None:
                break
            misses = 0 if trial.contestant.log_likelihood > highest else misses + 1
            highest = max(highest, trial.contestant.log_likelihood)
            simpler, richer = sorted((leader, trial), key=lambda entry: entry.complexity)
            leader = richer if beats(richer.contestant, simpler.contestant) else simpler
            if misses >= settings.PATIENCE or context.options.late:
                break
        return leader


def _estimates(context: Context, additive: Trained) -> dict[int, Tensor]:
    """The effect at the pilot's knots of each input that is too uneven or rough for a spline, to place its hats by."""
    layout, pilot = additive.layout, additive.pilot
    dims = [dim for dim in layout.axes if not context.for_pilot.is_smooth(dim, pilot.kernel)]
    if not dims:
        return {}
    effects = layout.grids(solve(context.for_pilot, layout, pilot, None, additive.gaussian).coefficients)
    return {dim: effects[layout.block_of(dim)] for dim in dims}


def _interactions(joint: Trained) -> dict[Block, float]:
    """The variance of the interaction of each two inputs in the joint pilot's mean, the strongest first.

    It is a quarter of the mean squared mixed difference between pairs of rows. The kernel is a product over the inputs,
    so giving a row another's value of one input changes one factor, and all pairs of inputs take one matrix product.
    """
    layout, data, gaussian = joint.layout, joint.data, joint.gaussian
    seen, block = gaussian.rows, gaussian.prior.factors[0]  # `seen` is `data`, with any slopes as further rows.
    dual = (seen.y - gaussian.observed()) * seen.weights / gaussian.noise  # The mean is the kernel's rows times this.
    seen_features = seen.factors(layout, [dims for dims, _ in block])
    features = [
        (data.features(layout, dims), matrix @ own.mT) for (dims, matrix), own in zip(block, seen_features, strict=True)
    ]
    rows = torch.arange(min(ROUGH_DRAWS, data.count), device=data.y.device)

    def kernels(at: Tensor) -> Tensor:
        """Each input's kernel, as `at x inputs x seen`. It is never zero, since it is divided by."""
        stack = torch.stack([part[at] @ table for part, table in features], 1)
        return stack.where(stack != 0, 1e-30)

    here = kernels(rows)
    changes = 1 - kernels((rows + data.count // 2) % data.count) / here
    # The mixed difference in inputs i and j is the sum, over `seen`, of dual * kernel * changes[i] * changes[j].
    differences = (changes * (dual * here.prod(1))[:, None]) @ changes.mT
    sizes = (differences.square().mean(0) / 4).tolist()
    # One coefficient fits noise worth `noise / count`, so an interaction far below that is the prior's doing.
    dims, least = layout.active_dims, settings.UNRESOLVED * joint.pilot.noise / data.count
    ranked = sorted(((sizes[i][j], dims[j], dims[i]) for i in range(len(dims)) for j in range(i)), reverse=True)
    return {(first, second): size for size, first, second in ranked if size > least}

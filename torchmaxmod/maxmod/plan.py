"""Which inputs share a block, settled by the evidence of each choice as the budget would let it be built."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Block, join_groups
from torchmaxmod.hyperparameters.pilot import Pilot, Trained
from torchmaxmod.maxmod.fits import solve
from torchmaxmod.maxmod.schedule import Schedule, after_steps, knot_price, make_schedule
from torchmaxmod.maxmod.setting import Setting
from torchmaxmod.maxmod.survey import Survey, input_price, rough_effects

PROBES = 64  # rows at which interactions are measured


@dataclass(frozen=True)
class Plan:
    """What growth aims for: `blocks`, with the steps of `schedule`, for `pilot` and within `budget`."""

    pilot: Pilot
    blocks: Sequence[Block]
    schedule: Schedule
    budget: int
    unknown: float  # the variance that the data leave open
    dropped: float = 0.0  # the variance of the pairs that the joint pilot sees and the blocks do not hold


def unknown_variance(setting: Setting, trained: Trained) -> float:
    """What the posterior of all rows leaves unknown of the function, at a typical point.

    A loop cares for the point where its rows will gather, and there far less is unknown than the noise of one.
    """
    typical = trained.gaussian.typical_variance() * trained.data.count / setting.problem.count
    return min(typical, trained.pilot.noise / settings.GATHERED) if setting.options.optimising else typical


def make_plan(survey: Survey) -> Plan:
    setting = survey.setting
    apart, joint, structure = survey.apart, survey.joint, setting.options.structure
    seen = rough_effects(setting, apart)
    if structure == "tensor" or (joint and joint.pilot.kernel.plain):
        return _Planner(setting, joint or apart, seen).plan([(joint or apart).layout.active_dims])
    additive = _Planner(setting, apart, seen).plan(apart.layout.blocks)
    if joint is None or setting.options.late or len(joint.layout.axes) < 2 or survey.gain < settings.LINK_PRICE:
        return additive
    planner, pairs = _Planner(setting, joint, seen), _interactions(joint)
    singles = join_groups([*([dim] for dim in joint.layout.axes), *setting.start.blocks], 1)
    partitions = list(planner.partitions(singles, list(pairs), structure == "auto"))
    rivals = [planner.plan(blocks, pairs) for blocks in partitions]
    graphs = [planner.plan(blocks, pairs) for blocks in planner.overlaps(singles, list(pairs))]
    leader = planner.best(rivals, planner.scored(additive), graphs)
    if max(map(len, leader.plan.blocks)) > 2:
        hybrids = [planner.plan(blocks, pairs) for blocks in planner.overlaps(list(leader.plan.blocks), list(pairs))]
        leader = planner.best(hybrids, leader, [leader.plan, *graphs])
    return planner.thinned(planner.best(graphs[::-1], leader, [leader.plan]), pairs)


class _Scored(NamedTuple):
    score: float
    plan: Plan
    pilot: Pilot  # trained on the plan's knots


class _Planner:
    def __init__(self, setting: Setting, trained: Trained, seen: Mapping[int, tuple[Axis, Tensor]]) -> None:
        self.setting, self.pilot, self.unknown = setting, trained.pilot, unknown_variance(setting, trained)
        self.budget = setting.options.budget(setting.problem, trained.pilot.noise)
        self.ladders = setting.ladders(self.pilot.kernel, trained.layout.axes, None, seen)
        self.error = trained.pilot.noise + trained.gaussian.typical_variance()
        self.rows = setting.data.first(settings.BLOCK_ROWS)

    def plan(self, blocks: Iterable[Iterable[int]], pairs: Mapping[Block, float] | None = None) -> Plan:
        setting = self.setting
        joined = join_groups([*blocks, *setting.start.blocks], 1)
        ladders = {**self.ladders, **setting.ladders(self.pilot.kernel, set(setting.start.axes) - set(self.ladders))}
        rewards = setting.options.rewards(setting.problem)
        schedule = make_schedule(
            self.pilot.kernel,
            joined,
            setting.start,
            ladders,
            self.unknown,
            self.pilot.noise,
            self.budget,
            rewards,
            setting.options.optimising,
        )
        dropped = sum(
            size for pair, size in (pairs or {}).items() if not any(set(pair) <= set(block) for block in joined)
        )
        return Plan(self.pilot, joined, schedule, self.budget, self.unknown, dropped)

    def scored(self, plan: Plan, trained: Pilot | None = None, goal: float = -math.inf) -> _Scored:
        """The evidence of a plan's knots, less the prices of its parts; after a little training, unless `trained`.

        A score below `goal` is only a rough one.
        """
        layout = after_steps(plan.blocks, self.setting.start, plan.schedule.steps)
        if layout.size > max(plan.budget, self.setting.start.size) or self.setting.options.late:
            return _Scored(-math.inf, plan, plan.pilot)
        pilot = trained or plan.pilot.with_noise(plan.pilot.noise + plan.schedule.after + plan.dropped)
        # In nats, an error that is smaller by some share is worth half that share for each row.
        knots = knot_price(self.unknown, self.pilot.noise) * layout.size / self.error * self.rows.count / 2
        dims, pairs = len(layout.axes), sum(math.comb(len(block), 2) for block in layout.blocks)
        links = settings.LINK_PRICE * min(sum(len(block) - 1 for block in layout.blocks), dims)
        choice = math.log(math.comb(math.comb(dims, 2), pairs))
        price = knots + links + choice + input_price(self.setting) * dims
        found = pilot.trained(layout, self.rows, 0 if trained else settings.SCORING_ITERATIONS, goal + price)
        if found.log_likelihood - price < goal:  # the constraints can only lower it
            return _Scored(found.log_likelihood - price, plan, found.pilot)
        problem, basis = self.setting.problem, HatBasis.on(layout.blocks, layout.axes)
        broken = problem.system(basis, problem.constraints, divided=True).count_violated(found.gaussian.mean)
        if 0 < broken <= settings.FEW_BROKEN:
            score = solve(self.setting, basis, found.pilot, None, found.gaussian).score
        else:
            score = found.log_likelihood - settings.ROW_PRICE * broken
        return _Scored(score - price, plan, found.pilot)

    def thinned(self, leader: _Scored, pairs: Mapping[Block, float]) -> Plan:
        """Without those of its weakest blocks of two inputs that it does as well without."""
        weakest = [
            pair
            for pair in reversed(list(pairs))
            if pair in leader.plan.blocks and pair not in self.setting.start.blocks
        ]
        for pair in weakest[: settings.THINNING]:
            blocks = [*(block for block in leader.plan.blocks if block != pair), *([dim] for dim in pair)]
            leader = max(
                leader,
                self.scored(self.plan(blocks, pairs), leader.pilot, leader.score),
                key=lambda scored: scored.score,
            )
        return leader.plan

    def best(self, plans: Sequence[Plan], leader: _Scored, others: Sequence[Plan]) -> _Scored:
        """Score `plans` in turn while they gain on each other, and return the leader.

        Training is the costly part, so skip those that the joint pilot expects to err far more than another.
        """
        errors = [
            self.error + plan.dropped + plan.schedule.after for plan in (*plans, *others) if plan.pilot is self.pilot
        ]
        highest, misses = -math.inf, 0
        for plan, error in zip(plans, errors, strict=False):
            if (
                error > settings.HOPELESS * min(errors)
                and error > min(errors[: len(plans)])
                or misses >= settings.PATIENCE
            ):
                continue
            scored = self.scored(plan, goal=min(highest, leader.score))
            highest, misses = (scored.score, 0) if scored.score > highest else (highest, misses + 1)
            leader = scored if scored.score > leader.score else leader
        return leader

    def partitions(self, blocks: list[Block], pairs: list[Block], whole: bool) -> Iterator[list[Block]]:
        """Ever coarser partitions, joining the inputs that interact most first."""
        dims = sorted({dim for block in blocks for dim in block})
        for group in [*pairs, dims] if whole else pairs:
            joined = join_groups([*blocks, group])
            if joined != blocks and sum(2 ** len(block) for block in joined) <= self.budget:
                yield (blocks := joined)

    def overlaps(self, blocks: list[Block], pairs: list[Block]) -> Iterator[list[Block]]:
        """`blocks` with 1, 3, 9 and more of the pairs that they do not hold."""
        added, shown = 0, 0
        for pair in pairs if self.setting.may_overlap else ():
            linked = self.setting.linked(blocks, pair)
            blocks, added = linked, added + (linked != blocks)
            if added >= max(3 * shown, 1) or (pair is pairs[-1] and added > shown):
                shown = added
                yield blocks


def _interactions(joint: Trained) -> dict[Block, float]:
    """The pairs of inputs that interact enough to earn their price, strongest first, with the variance of each.

    The measure is the mean squared mixed difference of the joint pilot's mean between two rows.
    """
    layout, data, gaussian = joint.layout, joint.data, joint.gaussian
    residuals = data.y - gaussian.fitted()
    weights, rows = (
        residuals * data.weights / gaussian.noise,
        torch.arange(min(PROBES, data.count), device=data.y.device),
    )

    def factors(at: torch.Tensor) -> torch.Tensor:
        features = [(data.features(layout, dims), matrix) for dims, matrix in gaussian.prior.factors[0]]
        stack = torch.stack([part[at] @ matrix @ part.mT for part, matrix in features], 1)
        return stack.where(stack != 0, 1e-30)

    here = factors(rows)
    ratios = 1 - factors((rows + data.count // 2) % data.count) / here
    sizes = (((ratios * (weights * here.prod(1))[:, None]) @ ratios.mT).square().mean(0) / 4).tolist()
    dims, least = layout.active_dims, 0.1 * settings.LINK_PRICE**2 * joint.pilot.noise / data.count
    ranked = sorted(((sizes[i][j], dims[j], dims[i]) for i in range(len(dims)) for j in range(i)), reverse=True)
    return {(first, second): size for size, first, second in ranked if size > least}

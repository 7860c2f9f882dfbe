"""Which inputs share a block, settled by the evidence of each choice as the budget would let it be built."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch

from torchmaxmod.basis.layout import Block, join_groups
from torchmaxmod.inference.pilot import Pilot, Trained
from torchmaxmod.maxmod import thresholds
from torchmaxmod.maxmod.schedule import Schedule, make_schedule
from torchmaxmod.maxmod.setting import Setting
from torchmaxmod.maxmod.survey import Survey, input_price

PROBES = 64  # rows at which interactions are measured


@dataclass(frozen=True)
class Plan:
    """What growth aims for: `blocks`, with the steps of `schedule`, for `pilot` and within `budget`."""

    pilot: Pilot
    blocks: Sequence[Block]
    schedule: Schedule
    budget: int
    dropped: float = 0.0  # the variance of the pairs that the joint pilot sees and the blocks do not hold


def unknown_variance(setting: Setting, trained: Trained) -> float:
    """What the posterior of all rows leaves unknown of the function, at a typical point."""
    return trained.gaussian.typical_variance() * trained.data.count / setting.problem.count


def make_plan(setting: Setting, survey: Survey) -> Plan:
    apart, joint, structure = survey.apart, survey.joint, setting.options.structure
    if structure == "tensor":
        return _Planner(setting, joint or apart, survey).plan([(joint or apart).layout.active_dims])
    additive = _Planner(setting, apart, survey).plan(apart.layout.blocks)
    if joint is None or len(joint.layout.axes) < 2 or survey.gain < thresholds.LINK_PRICE:
        return additive
    planner, pairs = _Planner(setting, joint, survey), _interactions(joint)
    singles = join_groups([*([dim] for dim in joint.layout.axes), *setting.start.blocks], 1)
    partitions = list(planner.partitions(singles, list(pairs), structure == "auto"))
    rivals = [planner.plan(blocks, pairs) for blocks in partitions]
    graphs = [planner.plan(blocks, pairs) for blocks in planner.overlaps(singles, list(pairs))]
    leader = planner.best(rivals, (planner.score(additive), additive), graphs)
    if leader[1] is not additive:
        graphs = [
            planner.plan(blocks, pairs) for blocks in planner.overlaps(list(leader[1].blocks), list(pairs))
        ] + graphs
    for wide in (True, False):
        kind = [plan for plan in graphs if (max(map(len, plan.blocks)) > 2) == wide]
        leader = planner.best(kind, leader, [leader[1], *graphs])
    return leader[1]


class _Planner:
    def __init__(self, setting: Setting, trained: Trained, survey: Survey) -> None:
        self.setting, self.pilot, self.unknown = setting, trained.pilot, unknown_variance(setting, trained)
        self.budget = setting.options.budget(setting.problem, trained.pilot.noise)
        self.ladders = setting.ladders(self.pilot.kernel, trained.layout.axes, None, survey.rough_effects())
        self.error = trained.pilot.noise + trained.gaussian.typical_variance()
        self.rows = setting.data.first(thresholds.BLOCK_ROWS)

    def plan(self, blocks: Iterable[Iterable[int]], pairs: Mapping[Block, float] | None = None) -> Plan:
        setting = self.setting
        joined = join_groups([*blocks, *setting.start.blocks], 1)
        ladders = {**self.ladders, **setting.ladders(self.pilot.kernel, set(setting.start.axes) - set(self.ladders))}
        rewards = setting.options.rewards(setting.problem)
        schedule = make_schedule(self.pilot.kernel, joined, setting.start, ladders, self.unknown, self.budget, rewards)
        dropped = sum(
            size for pair, size in (pairs or {}).items() if not any(set(pair) <= set(block) for block in joined)
        )
        return Plan(self.pilot, joined, schedule, self.budget, dropped)

    def score(self, plan: Plan) -> float:
        """The evidence of a plan's knots after a little training, less the prices of its inputs and links."""
        layout = plan.schedule.layout(plan.blocks, self.setting.start)
        if layout.size > max(plan.budget, self.setting.start.size):
            return -math.inf
        pilot = plan.pilot.with_noise(plan.pilot.noise + plan.schedule.after + plan.dropped)
        links = sum(len(block) - 1 for block in layout.blocks)
        evidence = pilot.trained(layout, self.rows, thresholds.WARM_ITERATIONS // 2).evidence
        # A share of the function's error is worth half a nat for each row, less as noise outweighs it.
        knots = (
            thresholds.KNOT_PRICE * layout.size * self.rows.count / 2 * self.unknown / (self.unknown + self.pilot.noise)
        )
        return evidence - knots - thresholds.LINK_PRICE * links - input_price(self.setting) * len(layout.axes)

    def best(self, plans: Sequence[Plan], leader: tuple[float, Plan], others: Sequence[Plan]) -> tuple[float, Plan]:
        """Score ever richer `plans` while they gain on each other, and return the leader.

        Training is the costly part, so skip those that the joint pilot expects to err far more than another.
        """
        errors = [
            self.error + plan.dropped + plan.schedule.after for plan in (*plans, *others) if plan.pilot is self.pilot
        ]
        highest, misses = -math.inf, 0
        for plan, error in zip(plans, errors, strict=False):
            if (
                error > thresholds.HOPELESS * min(errors)
                and error > min(errors[: len(plans)])
                or misses >= thresholds.PATIENCE
            ):
                continue
            score = self.score(plan)
            highest, misses = (score, 0) if score > highest else (highest, misses + 1)
            leader = (score, plan) if score > leader[0] else leader
        return leader

    def partitions(self, blocks: list[Block], pairs: list[Block], whole: bool) -> Iterator[list[Block]]:
        """Ever coarser partitions, joining the inputs that interact most first."""
        dims = sorted({dim for block in blocks for dim in block})
        for group in [*pairs, dims] if whole else pairs:
            joined = join_groups([*blocks, group])
            if joined != blocks and sum(2 ** len(block) for block in joined) <= self.budget:
                yield (blocks := joined)

    def overlaps(self, blocks: list[Block], pairs: list[Block]) -> Iterator[list[Block]]:
        """`blocks` with 1, 2, 4 and more of the pairs that they do not hold."""
        added, shown = 0, 0
        for pair in pairs if self.setting.may_overlap else ():
            linked = self.setting.linked(blocks, pair)
            blocks, added = linked, added + (linked != blocks)
            if added >= max(2 * shown, 1) or (pair is pairs[-1] and added > shown):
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
    dims, least = layout.active_dims, 0.1 * thresholds.LINK_PRICE**2 * joint.pilot.noise / data.count
    ranked = sorted(((sizes[i][j], dims[j], dims[i]) for i in range(len(dims)) for j in range(i)), reverse=True)
    return {(first, second): size for size, first, second in ranked if size > least}

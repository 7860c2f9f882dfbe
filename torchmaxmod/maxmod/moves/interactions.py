"""Let inputs share blocks. Pairs are ranked by the joint pilot, and each grouping gets the knots that it can afford."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torchmaxmod.basis.layout import Block, Layout, join_groups
from torchmaxmod.common import settings
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.knots.plan import Plan, Planner
from torchmaxmod.maxmod.moves.base import Proposal, named
from torchmaxmod.maxmod.scans.pairs import interaction_variances
from torchmaxmod.maxmod.survey import Survey

PATIENCE = 2  # After this many groupings in a row have scored no better, the rest of their kind are skipped.
CLOSE = 10.0  # The second best is trained too if it is within this many nats of the best,
DIFFERENT = 0.2  # and at least this share of their pairs of inputs is in one of them only.
PAIR_CHARGE = 0.1  # Each pair of inputs that interact costs this many nats, so that the simpler grouping wins a tie.


def interactions(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    is_grouped = fit.layout.gridless or _pairs(fit.layout.blocks) - _pairs(fit.context.start.blocks)
    if is_grouped or fit.context.options.structure == "tensor":
        return
    joint = survey.joint(fit.rows.family)
    if joint and joint.gain > 0 and len(joint.fit.layout.axes) > 1:
        yield from groupings(survey.sketches[fit.rows.family], joint.fit, survey, fit.layout.size)


def groupings(sketch: Fit, joint: Fit, survey: Survey, size: int) -> Iterator[Proposal]:
    """The best few of the partitions and of the sets of blocks that overlap. Knots past `size` are charged for."""
    ranking = _Ranking(Planner(survey.context, sketch, joint), joint, size)
    singles = join_groups([*zip(joint.layout.axes), *survey.context.start.blocks], 1)
    ranking.score(ranking.partitions(singles))
    if ranking.scored and max(map(len, blocks := ranking.scored[0].plan.spec.layout.blocks)) > 2:
        ranking.score(ranking.overlaps(list(blocks)))
    ranking.score(reversed(list(ranking.overlaps(singles))))
    for plan in map(ranking.planner.solvable, ranking.finalists()):
        names = [f"({named(block)})" for block in plan.spec.layout.blocks if len(block) > 1]
        what = "join " + " ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)
        yield Proposal(what, plan.spec, [plan.pilot], ranking.charge(plan.spec.layout, plan.spec.rows.data.count))


def _pairs(blocks: Iterable[Block]) -> set[Block]:
    return {pair for block in blocks for pair in itertools.combinations(block, 2)}


class _Scored(NamedTuple):
    score: float
    plan: Plan


class _Ranking:
    """Groupings, each `scored` by its evidence on the first rows before any training, the best first."""

    def __init__(self, planner: Planner, joint: Fit, size: int) -> None:
        self.planner, self.context, self.error, self.size = planner, planner.context, joint.expected_error, size
        self.pairs, self.scored = interaction_variances(joint.trained), list[_Scored]()
        self._seen: set[tuple[Block, ...]] = set()

    def partitions(self, blocks: list[Block]) -> Iterator[list[Block]]:
        """Ever coarser ones, which join the inputs that interact most first."""
        groups = list(self.pairs)
        if self.context.options.structure == "auto":
            groups.append(tuple({dim for block in blocks for dim in block}))
        for group in groups:
            joined = join_groups([*blocks, group])
            if joined != blocks and sum(2 ** len(block) for block in joined) <= self.planner.target.budget:
                yield (blocks := joined)

    def overlaps(self, blocks: list[Block]) -> Iterator[list[Block]]:
        """`blocks` with 1, 3, 9 and more of the pairs that they do not hold, and at last with all."""
        added, shown = 0, 0
        for number, pair in enumerate(self.pairs if self.context.may_overlap else (), 1):
            linked = self.context.linked(blocks, pair)
            blocks, added = linked, added + (linked != blocks)
            if added >= max(3 * shown, 1) or (number == len(self.pairs) and added > shown):
                shown = added
                yield blocks

    def score(self, candidates: Iterable[list[Block]]) -> None:
        highest, misses = -math.inf, 0
        for blocks in candidates:
            if (scored := self._scored(blocks)) is None:
                continue
            self.scored.append(scored)
            misses, highest = 0 if scored.score > highest else misses + 1, max(highest, scored.score)
            if misses >= PATIENCE:
                break
        self.scored.sort(key=lambda scored: -scored.score)

    def finalists(self) -> Iterator[Plan]:
        if self.scored:
            (highest, best), *others = self.scored
            yield best
            for score, plan in others[:1]:
                first, second = (_pairs(each.spec.layout.blocks) for each in (best, plan))
                if score > highest - CLOSE and len(first ^ second) >= DIFFERENT * len(first | second):
                    yield plan

    def charge(self, layout: Layout, count: int) -> float:
        """Knots pay the schedule's penalty here too. Cutting the error variance by a share s gains s/2 nats a row."""
        share = self.planner.target.knot_penalty * (layout.size - self.size) / self.error
        return share / 2 * count + PAIR_CHARGE * len(_pairs(layout.blocks))

    def _scored(self, blocks: list[Block]) -> _Scored | None:
        if tuple(blocks) in self._seen:
            return None
        self._seen.add(tuple(blocks))
        left_out = sum(self.pairs[pair] for pair in self.pairs.keys() - _pairs(blocks))
        if (plan := self.planner.plan(blocks, left_out)) is None:
            return None
        layout, few = plan.spec.layout, plan.spec.rows.first(settings.JUDGED_ROWS).data
        trained = plan.spec.bounded(plan.pilot).on(layout, few).climbed(0, self.context.options.deadline)
        return _Scored(trained.log_likelihood - self.charge(layout, few.count), Plan(plan.spec, trained.pilot))

"""Which inputs matter and which belong together, settled by the pilot's evidence before growth begins.

Single moves cannot see a bump or a pure interaction; a pilot with every input can.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout, join_groups
from torchmaxmod.inference.data import Data
from torchmaxmod.maxmod.effects import Effects
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.pilot import Pilot, State, spread_knots
from torchmaxmod.maxmod.sketch import Ladder, ladders, sketch

Blocks = Sequence[Sequence[int]]

JOINT_INPUTS = 24  # the most inputs that the pilot holds in one block
CLEAN = 1e-3  # noise, as a share of var(y), that counts as next to none
RESOLUTION = 1e-4  # noise at which inputs are tested, so that rounding-sized effects count for nothing


@dataclass(frozen=True)
class Plan:
    """What growth aims for.

    Attributes:
        layout: The blocks to grow, with sketched knots.
        ladders: One for each input that varies.
        budget: The most knots.
        doubtful: The inputs that showed no effect.
    """

    layout: Layout
    ladders: dict[int, Ladder]
    budget: int
    doubtful: tuple[int, ...] = ()


def make_plan(pilot: Pilot, data: Data, start: Layout, options: Options, keep_all: bool = False) -> Plan:
    """Plan a basis that contains `start`, and leave `pilot` trained for it.

    Args:
        pilot: The pilot, at its starting hyperparameters.
        data: The rows, in an order that makes any first part representative.
        start: The present basis.
        options: The structure and the budgets.
        keep_all: Plan for an optimisation loop: keep inputs without evidence too, each as a block of its own.
    """
    num_inputs = data.X.shape[1]
    rows = min(max(600, 20 * num_inputs), 4000)
    data = data if data.count <= rows else Data(data.X[:rows], data.y[:rows], data.weights[:rows])
    varied = (data.X.amax(0) > data.X.amin(0)).tolist()
    dims = [dim for dim in range(num_inputs) if keep_all or varied[dim] or dim in start.knots]
    if not dims or not (keep_all or data.y.std(correction=0) > 1e-9):
        return Plan(start, {}, options.max_knots)
    count = 24 if len(dims) <= JOINT_INPUTS else 8
    fine = {dim: spread_knots(data.X[:, dim], pilot.domain[:, dim], count) for dim in dims}
    if data.count < count:  # few rows leave gaps, whose uncertainty needs knots too
        even = torch.linspace(0, 1, count // 2, dtype=data.X.dtype, device=data.X.device)
        ends = pilot.domain
        fine = {
            dim: spread_knots(torch.cat([t, ends[0, dim].lerp(ends[1, dim], even)]), ends[:, dim], count)
            for dim, t in fine.items()
        }
    return _Planner(pilot, data, start, fine, options, keep_all).run(options.structure)


class _Planner:
    def __init__(
        self, pilot: Pilot, data: Data, start: Layout, fine: dict[int, Tensor], options: Options, keep_all: bool
    ) -> None:
        self.pilot, self.data, self.start, self.fine = pilot, data, start, fine
        self.budget, self.clean_budget, self.keep_all = options.max_knots, options.clean_knots, keep_all
        self.axes = {dim: Axis(knots) for dim, knots in fine.items()}
        self.iterations = 20 if keep_all else 40
        self.merge_price = 2.0 if keep_all else 0.5  # in a loop, a joint grid also costs resolution
        self.price = max(0.5, math.log(len(fine) / 4))  # in nats: the more inputs, the more that fit by chance

    def run(self, structure: str) -> Plan:
        pilot, dims = self.pilot, list(self.fine)
        first = pilot.snapshot()
        apart = self.layout([[dim] for dim in dims])
        pilot.fit(apart, self.data, self.iterations)
        apart, apart_state = self.prune(apart), pilot.snapshot()
        dims = dims if len(dims) <= JOINT_INPUTS else list(apart.active_dims)
        if structure == "tensor":
            strength = pilot.kernel.raw_variance.tolist()
            dims = sorted(dims, key=lambda dim: -math.inf if dim in self.start.knots else -strength[dim])[:JOINT_INPUTS]
        elif structure == "additive" or not 1 < len(dims) <= min(JOINT_INPUTS, self.data.count):
            return self.finish(apart.blocks)
        joint = self.fit_joint(self.layout([dims]), first)
        self.budget = self.clean_budget if pilot.noise < CLEAN else self.budget
        if structure == "tensor":
            return self.finish(joint.blocks, optional=True)
        partitions = self.partitions(joint)
        whole = structure == "auto" and not self.keep_all and 2 ** len(joint.active_dims) <= self.budget
        if whole and len(partitions[-1]) > 1:
            partitions.append(list(joint.blocks))
        return self.finish(self.choose(partitions[1:], apart.blocks, apart_state))

    def choose(self, partitions: list[Blocks], apart: Blocks, apart_state: State) -> Blocks:
        """The best of `partitions`, each trained from the joint fit, and of the additive fit."""
        pilot, joint_state = self.pilot, self.pilot.snapshot()
        pilot.restore(apart_state)
        best_score, best, best_state, misses = self.score(apart, train=False), apart, apart_state, 0
        for blocks in partitions:
            if misses >= 2 and blocks is not partitions[-1]:
                continue
            pilot.restore(joint_state)
            score, misses = self.score(blocks, train=True), misses + 1
            if score > best_score:
                best_score, best, best_state, misses = score, blocks, pilot.snapshot(), 0
        pilot.restore(best_state)
        if best is apart:
            return apart
        pilot.fit(self.layout(best), self.data, 20)
        return self.prune(self.layout(best)).blocks

    def layout(self, blocks: Blocks) -> Layout:
        """The fine layout on `blocks`, joined where the present basis already is."""
        return Layout(join_groups([*blocks, *self.start.blocks]), self.axes)

    def fit_joint(self, layout: Layout, first: State) -> Layout:
        """Train one block of all inputs from the additive fit, and from afresh where that is cheap."""
        pilot, dims = self.pilot, list(layout.active_dims)
        pilot.lift(dims, min(max(pilot.noise, 1e-4), 0.1) / len(dims))
        evidence, state = pilot.fit(layout, self.data, self.iterations), pilot.snapshot()
        few = self.data.count <= 100 or (self.data.count <= 200 and pilot.noise > 10 * RESOLUTION)
        if few and not self.keep_all:
            pilot.restore(first)
            if pilot.fit(layout, self.data, self.iterations) < evidence:
                pilot.restore(state)
        return self.prune(layout)

    def prune(self, layout: Layout) -> Layout:
        """Drop inputs, weakest first, that do not earn the price of having been picked from all."""
        pilot, noise = self.pilot, self.pilot.noise
        pilot.noise = max(noise, RESOLUTION)
        evidence, kept = pilot.evidence(layout, self.data), 0
        strength = pilot.kernel.raw_variance.tolist()
        for dim in sorted(set(layout.active_dims) - set(self.start.active_dims), key=strength.__getitem__):
            if len(layout.active_dims) == 1 or kept == 6:
                break
            smaller = Layout([[other for other in block if other != dim] for block in layout.blocks], self.axes)
            without = pilot.evidence(smaller, self.data)
            if without > evidence - self.price:
                layout, evidence, kept = smaller, without, 0
            else:
                kept += 1
        pilot.noise = noise
        return layout

    def partitions(self, joint: Layout) -> list[Blocks]:
        """Ever coarser partitions, joining the inputs that interact most first."""
        dims, strength = joint.active_dims, Effects(self.pilot, joint, self.data).interactions().tolist()
        pairs = sorted(((strength[i][j], dims[i], dims[j]) for i in range(len(dims)) for j in range(i)), reverse=True)
        partitions: list[Blocks] = [join_groups([*([dim] for dim in dims), *self.start.blocks])]
        for size, *pair in pairs:
            if size * self.data.count < 0.1 * self.merge_price**2 * self.pilot.noise:  # too weak to earn its price
                break
            joined = join_groups([*partitions[-1], pair])
            if joined != partitions[-1] and sum(2 ** len(block) for block in joined) <= self.budget:
                partitions.append(joined)
        return partitions

    def score(self, blocks: Blocks, train: bool) -> float:
        """The penalised evidence of `blocks` on knots that fit the budget."""
        layout = self.sketch(blocks, ladders(self.pilot, self.layout(blocks), self.data), optional=False)
        if layout.size > self.budget:
            return -math.inf
        evidence = self.pilot.fit(layout, self.data, 15) if train else self.pilot.evidence(layout, self.data)
        dims = len(layout.active_dims)
        return evidence - self.merge_price * (dims - len(layout.blocks)) - self.price * dims

    def sketch(self, blocks: Blocks, steps: dict[int, Ladder], optional: bool) -> Layout:
        blocks = self.layout(blocks).blocks
        least = {dim: 1 if optional and dim not in self.start.knots else 2 for dim in self.fine}
        enough = 0.01 * min(self.pilot.noise, 0.01) / self.data.count
        return sketch(blocks, steps, least, self.budget, enough)

    def finish(self, blocks: Blocks, optional: bool = False) -> Plan:
        used = {dim for block in blocks for dim in block}
        others = [(dim,) for dim in self.fine if dim not in used]
        everything = self.layout([*blocks, *others])
        if self.keep_all and others:  # to learn how much the inputs without evidence may still matter
            self.pilot.fit(everything, self.data, 15)
        steps = ladders(self.pilot, everything, self.data)
        blocks = [*blocks, *others] if self.keep_all and not optional else blocks
        crowded = sum(2 ** len(block) for block in blocks) > self.budget
        return Plan(
            self.sketch(blocks, steps, optional or crowded), steps, self.budget, tuple(dim for (dim,) in others)
        )

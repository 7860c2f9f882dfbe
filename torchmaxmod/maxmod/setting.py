"""What stays the same throughout a search, and what follows from it."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Block, Layout, has_cycle, join_groups
from torchmaxmod.constraints.checks import first_knots, needs_cubic
from torchmaxmod.constraints.joint import Jointly
from torchmaxmod.constraints.landmarks import Unimodal
from torchmaxmod.constraints.shapes import Bounded, BuiltIn, Decreasing, Derivative, Increasing, Limited
from torchmaxmod.kernels.anova import ROUGH, Anova
from torchmaxmod.maxmod.inputs import Input
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.sample import Anchor, Sample
from torchmaxmod.maxmod.schedule import Ladder


class Setting:
    """The rows, the options, and the basis that the search starts from."""

    def __init__(self, sample: Sample, options: Options, start: HatBasis) -> None:
        self.sample, self.options, self.start = sample, options, start
        self.problem, self.data = sample.problem, sample.data
        # A constraint of the user's own may rely on hats, and on blocks that share nothing.
        self.own_shape = not all(isinstance(constraint, BuiltIn) for constraint in self.problem.constraints)

    @property
    def exploring(self) -> bool:
        """Whether a loop has so few rows that they cannot show steps, kinks or ranks, and only seem to."""
        return self.options.optimising and self.data.count <= settings.FEW_FOR_REPAIRS

    @property
    def bends(self) -> bool:
        """Whether the shape speaks of a curve. If not, a weak effect is most likely straight, and best at an end."""
        shapes = self.problem.constraints
        return any(isinstance(c, Unimodal | Jointly) or (isinstance(c, Derivative) and c.order == 2) for c in shapes)

    @cached_property
    def inputs(self) -> list[Input]:
        domain, X = self.problem.domain, self.data.X
        levels = {dim: domain.new_tensor(codes) for dim, codes in self.problem.columns.categories.items()}
        return [
            Input(x, domain[:, dim], self.options.separation, levels.get(dim), self.exploring)
            for dim, x in enumerate(X.mT)
        ]

    def around(self, anchor: Anchor | None) -> "Setting":
        """With the working rows of another family linearised at `anchor`."""
        if anchor is self.sample.anchor:
            return self
        moved = Setting(dataclasses.replace(self.sample, anchor=anchor), self.options, self.start)
        moved.inputs = self.inputs
        return moved

    @cached_property
    def unbound(self) -> "Setting":
        """For a layout of the pilot's own: a block for each input, any interpolation, and monotonicity alone."""
        monotone = tuple(c for c in self.problem.constraints if isinstance(c, Increasing | Decreasing) and not c.on)
        sample = dataclasses.replace(self.sample, problem=dataclasses.replace(self.problem, constraints=monotone))
        kept = {name: getattr(self.options, name) for name in ("solver", "optimising", "max_time", "started")}
        free = Setting(sample, Options("additive", **kept), HatBasis({}))
        if self.options.separation is None:
            free.inputs = self.inputs
        return free

    def is_monotone(self, dim: int) -> bool:
        slopes = (c for c in self.problem.constraints if isinstance(c, Derivative) and c.order == 1 and not c.on)
        return any(c.covers(dim) and (c.limits[0] >= 0 or c.limits[1] <= 0) for c in slopes)

    def may_straighten(self, dim: int) -> bool:
        """Whether the search may turn an input from cubic to piecewise linear."""
        fixed = (self.options.given_basis and dim in self.start.axes) or needs_cubic(self.problem.constraints, dim)
        return self.options.smooth == "auto" and not fixed

    def is_smooth(self, dim: int, kernel: Anova | None = None) -> bool:
        """Whether an input starts out cubic, given what `kernel` has learnt of its roughness."""
        options, start = self.options, self.start
        if needs_cubic(self.problem.constraints, dim):
            return True
        if self.problem.columns.type_of(dim).levels:
            return False
        if options.smooth != "auto":
            return bool(options.smooth)
        if options.given_basis and (dim in start.axes or (start.axes and not start.smooth)):
            return dim in start.smooth
        rough = kernel is not None and not self.exploring and float(kernel.raw[ROUGH, dim].exp()) > settings.ROUGH
        return self.inputs[dim].can_be_smooth and not (self.own_shape or rough)

    def first_axis(self, dim: int, kernel: Anova) -> Axis:
        """The knots that an input starts with."""
        knots = self.start.knots.get(dim, self.inputs[dim].levels)
        knots = first_knots(self.problem.constraints, self.problem.domain, dim) if knots is None else knots
        axis = Axis(knots, self.is_smooth(dim, kernel))
        kept = dim in self.start.smooth or needs_cubic(self.problem.constraints, dim)
        return axis if axis.overshoot <= settings.OVERSHOOT or kept else Axis(knots)

    def ladders(
        self,
        kernel: Anova,
        dims: Iterable[int],
        basis: Layout | None = None,
        seen: Mapping[int, tuple[Axis, Tensor]] | None = None,
    ) -> dict[int, Ladder]:
        """For each of `dims`, from its axis in `basis` on."""
        axes = {dim: basis.axes[dim] if basis and dim in basis.axes else self.first_axis(dim, kernel) for dim in dims}
        return {dim: Ladder(kernel, dim, self.inputs[dim], axis, (seen or {}).get(dim)) for dim, axis in axes.items()}

    @property
    def may_overlap(self) -> bool:
        # Blocks that share an input each take a fixed part of a derivative, which loses functions if it has two limits.
        shapes = [c for c in self.problem.constraints if isinstance(c, Derivative)]
        between = any(
            sum(o.order == c.order and o.covers(c.dims[0]) for o in shapes) + all(map(math.isfinite, c.limits)) > 1
            for c in shapes
            if isinstance(c, Limited)
        )
        return self.options.structure == "auto" and not (self.own_shape or between)

    def linked(self, blocks: Sequence[Sequence[int]], pair: Sequence[int]) -> list[Block]:
        """`blocks` with an interaction of `pair`: as a block of its own where that is allowed, or else by a merge."""
        if self.may_overlap:
            linked = join_groups([*blocks, pair], 1)
            ends = {dim: Axis(self.problem.domain[:, dim]) for block in linked for dim in block}
            # Round a cycle of blocks, bounds can only be stated with room to spare.
            if not (any(isinstance(c, Bounded) for c in self.problem.constraints) and has_cycle(Layout(linked, ends))):
                return linked
            return list(map(tuple, blocks))
        return join_groups([*blocks, pair])

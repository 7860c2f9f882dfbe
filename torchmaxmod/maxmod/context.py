"""What stays the same throughout a search, and what follows from it."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import cached_property

from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod._deadline import NEVER
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Block, Layout, has_cycle, join_groups
from torchmaxmod.constraints.checks import first_knots, limits_curvature, needs_cubic
from torchmaxmod.constraints.landmarks import Unimodal
from torchmaxmod.constraints.shapes import Bounded, Decreasing, Derivative, Increasing, Limited
from torchmaxmod.hyperparameters.pilot import Pilot, Trained
from torchmaxmod.kernels.anova import ROUGH, Anova
from torchmaxmod.maxmod.inputs import Input
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.refinements import Refinements
from torchmaxmod.maxmod.search_data import Anchor, SearchData
from torchmaxmod.posterior.data import Data
from torchmaxmod.problem.noise import Noise


class Context:
    """The rows, the options, and the basis that the search starts from."""

    def __init__(self, rows: SearchData, options: Options, start: HatBasis) -> None:
        self.rows, self.options, self.start = rows, options, start
        self.problem, self.data = rows.problem, rows.data
        # A constraint of the user's own may rely on hats, and on blocks that share nothing.
        self.own_shape = self.problem.has_own_constraints

    @property
    def exploring(self) -> bool:
        """Whether a loop has so few rows that they cannot show steps, kinks or ranks, and only seem to."""
        return self.options.optimising and self.data.count <= settings.EXPLORING_ROWS

    @property
    def may_be_plain(self) -> bool:
        """Whether a loop's few rows may be better served by the kernel of a plain GP."""
        is_suited = self.problem.is_conjugate and not self.problem.columns.has_levels
        return self.exploring and is_suited and self.options.structure != "additive"

    @property
    def bends(self) -> bool:
        """Whether the shape speaks of a curve. If not, a weak effect is most likely straight, and best at an end."""
        return any(isinstance(c, Unimodal) or limits_curvature(c) for c in self.problem.constraints)

    @cached_property
    def inputs(self) -> list[Input]:
        domain, X = self.problem.domain, self.data.X
        levels = {dim: domain.new_tensor(codes) for dim, codes in self.problem.columns.categories.items()}
        return [
            Input(x, domain[:, dim], self.options.separation, levels.get(dim), self.exploring)
            for dim, x in enumerate(X.mT)
        ]

    def around(self, anchor: Anchor | None) -> "Context":
        """With the working rows of another family linearised at `anchor`."""
        if anchor is self.rows.anchor:
            return self
        return self._with(self.rows.around(anchor), self.options)

    def under(self, noise: Noise) -> "Context":
        """With the rows weighed as that noise says."""
        return self if noise == self.problem.noise else self._with(self.rows.under(noise), self.options)

    def _with(self, rows: SearchData, options: Options) -> "Context":
        other = Context(rows, options, self.start)
        other.inputs = self.inputs  # They depend on X alone, and take a sort to work out.
        return other

    @cached_property
    def for_pilot(self) -> "Context":
        """For a layout of the pilot's own: a block for each input, any interpolation, and monotonicity alone."""
        monotone = tuple(c for c in self.problem.constraints if isinstance(c, Increasing | Decreasing) and not c.on)
        rows = dataclasses.replace(self.rows, problem=dataclasses.replace(self.problem, constraints=monotone))
        own = self.options
        options = Options("additive", solver=own.solver, optimising=own.optimising, deadline=own.deadline)
        free = Context(rows, options, HatBasis({}))
        if own.separation is None:
            free.inputs = self.inputs
        return free

    def without_deadline(self) -> "Context":
        return self._with(self.rows, dataclasses.replace(self.options, deadline=NEVER))

    def train(self, pilot: Pilot, layout: Layout, iterations: int, data: Data | None = None) -> Trained:
        """`pilot` after so many steps of training on `layout`, or as many as time allows. With 0 it is only scored."""
        return pilot.trained(layout, data or self.data, iterations, self.options.deadline)

    def joint_dims(self, basis: Layout) -> Sequence[int]:
        """The inputs among which to look for interactions: all, unless they make too many pairs."""
        if self.options.structure == "additive":
            return ()
        pairs = math.comb(len(self.inputs), 2)
        return range(len(self.inputs)) if pairs * settings.JOINT_ROWS <= settings.TESTED_ENTRIES else basis.active_dims

    def is_monotone(self, dim: int) -> bool:
        slopes = (c for c in self.problem.constraints if isinstance(c, Derivative) and c.order == 1 and not c.on)
        return any(c.covers(dim) and (c.limits[0] >= 0 or c.limits[1] <= 0) for c in slopes)

    def may_straighten(self, dim: int) -> bool:
        """Whether the search may turn an input from cubic to piecewise linear."""
        fixed = (self.options.given_basis and dim in self.start.axes) or needs_cubic(self.problem.constraints, dim)
        return self.options.smooth == "auto" and not fixed

    def is_smooth(self, dim: int, kernel: Anova, is_curve: bool = False) -> bool:
        """Whether an input starts out cubic, given what `kernel` has learnt of its roughness.

        On uneven rows a spline needs more knots than hats do, so it gets them only if its effect `is_curve`.
        """
        options, start = self.options, self.start
        if needs_cubic(self.problem.constraints, dim):
            return True
        if self.problem.columns.type_of(dim).levels:
            return False
        if options.smooth != "auto":
            return bool(options.smooth)
        if options.given_basis and (dim in start.axes or (start.axes and not start.smooth)):
            return dim in start.smooth
        rough = not self.exploring and float(kernel.raw[ROUGH, dim].exp()) > settings.ROUGH
        column = self.inputs[dim]
        return (column.can_be_smooth if is_curve else column.is_even) and not (self.own_shape or rough)

    def is_curve(self, dim: int, blocks: Sequence[Sequence[int]]) -> bool:
        """Whether an input's effect is one curve, or one for each of some levels, and no surface."""
        mates = (self.inputs[mate] for block in blocks if dim in block for mate in block if mate != dim)
        return all(mate.levels is not None or len(mate.values) <= 2 for mate in mates)

    def first_axis(self, dim: int, kernel: Anova, is_curve: bool = False) -> Axis:
        """The knots that an input starts with."""
        knots = self.start.knots.get(dim, self.inputs[dim].levels)
        knots = first_knots(self.problem.constraints, self.problem.domain, dim) if knots is None else knots
        axis = Axis(knots, self.is_smooth(dim, kernel, is_curve))
        kept = dim in self.start.smooth or needs_cubic(self.problem.constraints, dim)
        return axis if axis.overshoot <= settings.OVERSHOOT or kept else Axis(knots)

    def refinements(
        self, trained: Trained, axes: Mapping[int, Axis], estimates: Mapping[int, Tensor] | None = None
    ) -> dict[int, Refinements]:
        """For each input, from its axis in `axes` on; `estimates` holds the pilot's effects along hats."""
        kernel, seen = trained.pilot.kernel, trained.layout.axes
        return {
            dim: Refinements(kernel, dim, self.inputs[dim], axis, seen.get(dim, axis), (estimates or {}).get(dim))
            for dim, axis in axes.items()
        }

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

    def linked(self, blocks: Sequence[Sequence[int]], dims: Sequence[int]) -> list[Block]:
        """`blocks` with an interaction of `dims`: as a block of its own where that is allowed, or else by a merge."""
        if self.may_overlap:
            linked = join_groups([*blocks, dims], 1)
            ends = {dim: Axis(self.problem.domain[:, dim]) for block in linked for dim in block}
            # Round a cycle of blocks, bounds can only be stated with room to spare.
            if not (any(isinstance(c, Bounded) for c in self.problem.constraints) and has_cycle(Layout(linked, ends))):
                return linked
            return list(map(tuple, blocks))
        return join_groups([*blocks, dims])

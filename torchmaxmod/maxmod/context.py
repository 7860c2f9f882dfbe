"""What stays the same throughout a search, and which bases it therefore allows."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Block, Layout, has_cycle, join_groups
from torchmaxmod.common import settings
from torchmaxmod.common.deadline import NEVER
from torchmaxmod.constraints.checks import Constraints, first_knots, needs_cubic
from torchmaxmod.constraints.shapes import Derivative, Limited, built_in, value_limits
from torchmaxmod.kernels.anova import Anova
from torchmaxmod.maxmod.knots.inputs import Input
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.scans.neighbours import can_test_pairs
from torchmaxmod.problem.problem import Problem
from torchmaxmod.shaping.split import MOST_INPUTS, can_map, fibre_dims, split_shape, trial_fibre, without_clipped

if TYPE_CHECKING:  # A policy lists the moves, which import this module.
    from torchmaxmod.maxmod.policy import Policy

FIBRE_BUDGET = 1_024  # A search tries no fibre of more knots.


@dataclass(frozen=True, eq=False)
class Context:
    """The setting of a search.

    Attributes:
        problem: For its domain, its columns and its number of rows. The family is a `Spec`'s.
        constraints: The shape that fits must have.
        options: The user's.
        policy: How to search.
        start: The grids that every basis must contain.
        inputs: What the rows say of each input by itself.
    """

    problem: Problem
    constraints: Constraints
    options: Options
    policy: "Policy"
    start: HatBasis
    inputs: Sequence[Input]

    @classmethod
    def of(cls, problem: Problem, X: Tensor, options: Options, policy: "Policy", start: HatBasis) -> "Context":
        """For a search that sees the rows at `X`."""
        domain = problem.domain
        levels = {dim: domain.new_tensor(codes) for dim, codes in problem.columns.categories.items()}
        inputs = [policy.input(x, domain[:, dim], options.separation, levels.get(dim)) for dim, x in enumerate(X.mT)]
        return cls(problem, problem.constraints, options, policy, start.grids_only, inputs)

    @cached_property
    def for_sketch(self) -> "Context":
        """For a sum of curves on any knots. Monotonicity stays, or it would follow wiggles that no fit can have."""
        monotone = tuple(shape for shape in built_in(self.constraints) if shape.is_monotonicity)
        options = Options("additive", solver=self.options.solver, deadline=self.options.deadline)
        inputs = [column.without_separation() for column in self.inputs]
        return Context(self.problem, monotone, options, self.policy, HatBasis({}), inputs)

    @cached_property
    def unshaped(self) -> "Context":
        return dataclasses.replace(self, constraints=())

    def with_options(self, **changes: object) -> "Context":
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **changes))  # type: ignore[arg-type]

    def with_policy(self, **changes: Any) -> "Context":
        return dataclasses.replace(self, policy=dataclasses.replace(self.policy, **changes))

    def without_deadline(self) -> "Context":
        return self.with_options(deadline=NEVER)

    def budget(self, noise: float) -> int:
        """The most knots of a fit with that noise."""
        return max(self.options.budget(self.problem, noise), self.start.size)

    def affords(self, layout: Layout, noise: float) -> bool:
        """Whether `layout` is within the budget, and so is any fibre, which is worked out at every row."""
        if layout.size > self.budget(noise):
            return False
        return not layout.gridless or split_shape(layout, self.constraints).fibre.size <= FIBRE_BUDGET

    @property
    def required_dims(self) -> set[int]:
        """The inputs that stay active whatever the rows show."""
        return set(range(len(self.inputs)) if self.policy.keeps_all_inputs else self.start.axes)

    @property
    def allows_gridless(self) -> bool:
        return self.policy.allows_gridless and self.options.structure == "auto" and self.options.smooth is not False

    @property
    def allows_maps(self) -> bool:
        """A map would move the function off rows that must be met exactly."""
        return self.allows_gridless and self.problem.rows.exact is None

    @property
    def stated(self) -> Constraints:
        """What a block without a grid must keep by itself. Clipping may see to the bounds."""
        return without_clipped(self.constraints) if self.allows_maps else self.constraints

    def fibre_dims(self, dims: Sequence[int], more: Sequence[int] = (), most: int = MOST_INPUTS) -> list[int] | None:
        """Those of `dims` that have a shape, and some `more`, if a map along them can give it to any function."""
        shape = self.problem.link.carried(self.constraints)
        if not self.allows_maps or (found := fibre_dims(shape, sorted(dims), more, most)) is None:
            return None
        return found if not found or can_map(trial_fibre(self.problem.domain, found, shape), shape) else None

    @property
    def _has_own_shape(self) -> bool:
        """A constraint of the user's own may rely on hats, and on blocks that share nothing."""
        return len(built_in(self.constraints)) < len(self.constraints)

    def joint_dims(self, layout: Layout) -> Sequence[int]:
        """The inputs among which to look for interactions: all, unless they make too many pairs."""
        if self.options.structure == "additive":
            return ()
        return range(len(self.inputs)) if can_test_pairs(len(self.inputs)) else layout.active_dims

    def may_straighten(self, dim: int) -> bool:
        """Whether the search may turn an input from cubic to piecewise linear."""
        fixed = (self.options.given_basis and dim in self.start.axes) or needs_cubic(self.constraints, dim)
        return self.options.smooth == "auto" and not fixed

    def is_smooth(self, dim: int, kernel: Anova, is_curve: bool = False) -> bool:
        """Whether an input starts out cubic, given what `kernel` has learnt of its roughness.

        On uneven rows a spline needs more knots than hats do, so it gets them only if its effect `is_curve`.
        """
        options, start, column = self.options, self.start, self.inputs[dim]
        if needs_cubic(self.constraints, dim):
            return True
        if self.problem.columns.type_of(dim).levels:
            return False
        if options.smooth != "auto":
            return bool(options.smooth)
        if options.given_basis and (dim in start.axes or (start.axes and not start.smooth)):
            return dim in start.smooth
        suits_spline = column.can_be_smooth if is_curve else column.is_even
        return suits_spline and not (self._has_own_shape or column.has_steps(kernel.roughness(dim)))

    def is_curve(self, dim: int, blocks: Sequence[Sequence[int]]) -> bool:
        """Whether an input's effect is one curve, or one for each of some levels, and no surface."""
        mates = (self.inputs[mate] for block in blocks if dim in block for mate in block if mate != dim)
        return all(mate.levels is not None or len(mate.values) <= 2 for mate in mates)

    def first_axis(self, dim: int, kernel: Anova, is_curve: bool = False) -> Axis:
        """The knots that an input starts with."""
        knots = self.start.knots.get(dim, self.inputs[dim].levels)
        knots = first_knots(self.constraints, self.problem.domain, dim) if knots is None else knots
        axis = Axis(knots, self.is_smooth(dim, kernel, is_curve))
        kept = dim in self.start.smooth or needs_cubic(self.constraints, dim)
        return axis if axis.overshoot <= settings.OVERSHOOT or kept else Axis(knots)

    @cached_property
    def may_overlap(self) -> bool:
        """Blocks that share an input each take a fixed part of a derivative, which loses much if it has two limits."""
        shapes = [c for c in self.constraints if isinstance(c, Derivative)]
        between = any(
            sum(o.order == c.order and o.covers(c.dims[0]) for o in shapes) + all(map(math.isfinite, c.limits)) > 1
            for c in shapes
            if isinstance(c, Limited)
        )
        return self.options.structure == "auto" and not (self._has_own_shape or between)

    def linked(self, blocks: Sequence[Sequence[int]], dims: Sequence[int]) -> list[Block]:
        """`blocks` with an interaction of `dims`: as a block of its own where that is allowed, or else by a merge."""
        if not self.may_overlap:
            return join_groups([*blocks, dims])
        linked = join_groups([*blocks, dims], 1)
        if any(map(math.isfinite, value_limits(self.constraints))):
            ends = {dim: Axis(self.problem.domain[:, dim]) for block in linked for dim in block}
            if has_cycle(Layout(linked, ends)):  # Round a cycle of blocks, bounds need room to spare.
                return list(map(tuple, blocks))
        return linked

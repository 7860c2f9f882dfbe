"""All inequalities of a set of constraints on one basis."""

import dataclasses
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.basis.axis import differences
from torchmaxmod.basis.gridless import RidgeBlock
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common import size_limits
from torchmaxmod.common.arguments import as_tensor
from torchmaxmod.constraints.base import Rows, ShapeConstraint
from torchmaxmod.constraints.gridless import keeps_shape, must_rise
from torchmaxmod.constraints.inequalities import Inequalities, Stencils, SumBound, SumStencils
from torchmaxmod.constraints.joint import Joint
from torchmaxmod.constraints.landmarks import Turn, Unimodal
from torchmaxmod.constraints.shapes import Bounded, BuiltIn, value_limits
from torchmaxmod.errors import ConstraintError

TOLERANCE = 2e-11  # on one inequality, in units of sd(y); small enough to sum over hundreds of cells
TIGHT = 50  # an inequality with less slack than so many tolerances counts as met with equality
ROUNDING = 16 * torch.finfo(torch.float64).eps
SPLINE_ROUNDING = 1e-10  # relative, in an inequality that has passed through the maps to and from control points

Key = tuple[int, Any]  # a kind's index, and its name for the inequality


@dataclass(frozen=True)
class Stated:
    """Inequalities with both limits spelled out, and the constraints that they come from."""

    label: str
    matrix: Tensor
    lower: Tensor
    upper: Tensor
    dim: int | None


class InequalitySystem:
    """The inequalities `Aα >= b` on the coefficients of `(f - loc) / scale`.

    The kinds state them on the control points, which for hats are the coefficients themselves.

    Args:
        basis: The basis.
        constraints: The constraints, in the user's units.
        device: Where the coefficients live.
        loc: The level subtracted from the function.
        scale: The unit of the function.
        extra: Further labelled inequalities in the user's units, such as exact observations.
        spread: The sd of y on the scale of the coefficients. It sets the tolerance.
        divided: Give each block of a shared input an equal part of a limit along it, instead of limiting their sum.
            The number of inequalities then adds up over the blocks, where it would multiply. Blocks can trade a
            function of that input alone, so a one-sided limit loses no function; but a prior weighs them otherwise.
        turns: Where the function turns along each unimodal input; by default in the middle.
        categories: The inputs that are unordered categories.
    """

    def __init__(
        self,
        basis: HatBasis,
        constraints: Sequence[ShapeConstraint],
        device: torch.device,
        loc: float = 0.0,
        scale: float = 1.0,
        extra: Sequence[tuple[str, Rows]] = (),
        spread: float = 1.0,
        divided: bool = False,
        turns: Mapping[int, Turn] | None = None,
        categories: Collection[int] = (),
    ) -> None:
        self.basis, self.device, self.loc, self.scale = basis, device, loc, scale
        self.constraints = tuple(constraints)
        self.divided, self._given = divided, (basis, constraints, device, loc, scale, extra, spread)
        self.signs = _signs(constraints, basis)  # that the turn along each unimodal input may have
        self.categories = tuple(categories)
        # The category, if any, along whose levels the turn of each unimodal input may move.
        self.turns_by = {dim: by for dim in self.signs if (by := _category_beside(basis, dim, categories)) is not None}
        self.turns = {dim: Turn(signs[0], (len(basis.axes[dim]) - 1) // 2) for dim, signs in self.signs.items()}
        self.turns.update({dim: turn for dim, turn in (turns or {}).items() if dim in self.signs})
        self.spread, self.tolerance = spread, TOLERANCE * spread
        self.kinds: list[Inequalities] = []
        self.dims: dict[int, int | None] = {}  # the input that each kind runs along
        curved = {dim: axis.polygon for dim, axis in basis.axes.items() if axis.curved}
        self._to_control = {dim: matrix for dim, (_, matrix, _) in curved.items()}
        self._from_control = {dim: matrix for dim, (_, _, matrix) in curved.items()}
        labelled = [
            (_label(c, rows), rows) for c in constraints for rows in _rows_of(c, basis, self.turns, self.turns_by)
        ]
        labelled += [*extra, *self._add_bounds(constraints)]
        for stated in _merge([self._state(label, rows) for label, rows in labelled]):
            self._add(stated)
        self.kinds += [kind for c in constraints if isinstance(c, Joint) for kind in c.inequalities(basis)]
        self._add_ridges()
        self.count = sum(kind.count for kind in self.kinds)

    def varied(self, divided: bool, turns: Mapping[int, Turn] | None = None) -> "InequalitySystem":
        """The same constraints, `divided` or not, and perhaps with other `turns`."""
        turns = self.turns if turns is None else turns
        return (
            self
            if (divided, turns) == (self.divided, self.turns)
            else InequalitySystem(*self._given, divided, turns, self.categories)
        )

    def control(self, coefficients: Tensor) -> Tensor:
        """The control points."""
        return self.basis.along_axes(self._to_control, coefficients)

    def balanced(self, coefficients: Tensor) -> Tensor:
        """The same `S x size` functions, shared among the blocks so as to break the `divided` inequalities least."""
        if not self.has_sums:
            return coefficients
        control = self.control(coefficients)
        for kind in (kind for kind in self.kinds if isinstance(kind, SumStencils)):
            control = kind.balanced(control)
        return self.basis.along_axes(self._from_control, control)

    def violation(self, coefficients: Tensor) -> Tensor:
        """By how much each of `S x size` coefficients breaks its worst inequality, beyond rounding."""
        worst = coefficients.new_zeros(len(coefficients))
        for margin in self._margins(self.control(coefficients)):
            worst = torch.maximum(worst, -margin.amin(1))
        return worst

    def pulled_back(self, inside: Tensor, wanted: Tensor) -> Tensor:
        """The point furthest from feasible `inside` towards `wanted` that is feasible too; both are `... x size`."""
        return inside + self.reach(inside, wanted)[..., None] * (wanted - inside)

    def reach(self, inside: Tensor, wanted: Tensor) -> Tensor:
        """The share of the way from `inside` to `wanted` that is feasible."""
        inside, wanted = torch.broadcast_tensors(inside, wanted)
        start, end = (self.control(t.reshape(-1, t.shape[-1])) for t in (inside, wanted))
        share = start.new_ones(len(start))
        for before, after in zip(self._margins(start), self._margins(end), strict=True):
            # Margins are concave, so the chord's root is on the safe side.
            broken, room = after < -self.tolerance, before.clamp_min(0)
            share = share.minimum((room / (room - after).where(broken, 1.0)).where(broken, 1.0).amin(1))
        return share.view(inside.shape[:-1])

    def violated(self, coefficients: Tensor, most: int, tolerances: float = -1.0) -> list[Key]:
        """Inequalities whose slack is below so many `tolerances` in a batch: the `most` worst of each kind."""
        threshold = tolerances * self.tolerance
        keys: list[Key] = []
        coefficients = self.control(coefficients)
        for index, margin in enumerate(self._margins(coefficients)):
            if margin.amin() < threshold:
                keys += [(index, key) for key in self.kinds[index].keys(coefficients, margin - threshold, most)]
        return keys

    @property
    def has_sums(self) -> bool:
        """Whether any inequalities would differ if they were `divided`."""
        return any(isinstance(kind, SumStencils) for kind in self.kinds)

    def equalities(self) -> list[Key]:
        """All inequalities that are equalities."""
        return [(i, row) for i, f in enumerate(self.kinds) if self.is_equality(i) for row in range(f.count)]

    def is_equality(self, kind: int) -> bool:
        """Whether the inequalities of a kind are equalities."""
        return getattr(self.kinds[kind], "equality", False)

    def check_size(self, count: int) -> None:
        """Refuse to hold `count` dense inequalities if they would not fit."""
        what = f"The number of entries in {count:,} binding rows on {self.basis.size:,} knots"
        size_limits.check(count * self.basis.size, size_limits.WORKING_ENTRIES, what, "Use fewer knots.")

    def write(self, keys: Sequence[Key]) -> tuple[Tensor, Tensor]:
        """The dense `A` and `b` of some inequalities, in their order."""
        self.check_size(len(keys))
        matrix = torch.empty(len(keys), self.basis.size, dtype=torch.float64, device=self.device)
        bound = matrix.new_empty(len(keys))
        places: dict[int, list[int]] = {}
        for place, (kind, _) in enumerate(keys):
            places.setdefault(kind, []).append(place)
        for kind, where in places.items():
            index = torch.tensor(where, device=self.device)
            matrix[index], bound[index] = self.kinds[kind].write([keys[place][1] for place in where])
        return self._times(matrix, self._to_control), bound

    def _times(self, rows: Tensor, matrices: dict[int, Tensor]) -> Tensor:
        return self.basis.along_axes({dim: matrix.mT for dim, matrix in matrices.items()}, rows)

    def _margins(self, coefficients: Tensor) -> Iterator[Tensor]:
        rounding = ROUNDING * coefficients.abs().amax(1, keepdim=True)
        return (kind.slack(coefficients) + rounding * kind.norm for kind in self.kinds)

    def _add_ridges(self) -> None:
        """Ridges that hold a monotone input are monotone by themselves, as the grids are."""
        offset = sum(self.basis.sizes)
        for block in self.basis.gridless:
            if not keeps_shape(block, self.constraints):
                raise ConstraintError(f"{block} cannot keep {list(self.constraints)}. Use a basis of grids alone.")
            if isinstance(block, RidgeBlock) and must_rise(block, self.constraints):
                named = [c for c in self.constraints if isinstance(c, BuiltIn) and any(map(c.covers, block.dims))]
                rows = block.rises()
                rows = rows / rows.abs().amax(1, keepdim=True).clamp_max(1)  # Tiny rows would pass any tolerance.
                label = " and ".join(map(repr, named))
                self.kinds.append(Stencils(label, self.basis.size, rows, 0 * rows[:, 0], (offset, 1, 1), False))
            offset += block.size

    def _add_bounds(self, constraints: Sequence[ShapeConstraint]) -> list[tuple[str, Rows]]:
        """Add the bounds on the function; equal bounds come back as inequalities that make it constant."""
        lower, upper = value_limits(constraints)
        label = " and ".join(repr(c) for c in constraints if isinstance(c, Bounded))
        basis, one = self.basis, torch.ones(1, 1, dtype=torch.float64, device=self.device)
        if lower == upper:
            corner = one.new_zeros(1, basis.size)
            corner[0, list(basis.offsets)] = 1.0
            flat = [Rows(differences(knots), lower=0, upper=0, dim=dim) for dim, knots in basis.knots.items()]
            return [(label, rows) for rows in (*flat, Rows(corner, lower=lower, upper=upper))]
        for sign, limit in ((1.0, lower), (-1.0, upper)):
            if math.isfinite(limit):
                bound = sign * (limit - self.loc) / self.scale * one[0]
                self.kinds.append(
                    Stencils(label, basis.size, sign * one, bound, (0, basis.size, 1), False)
                    if len(basis.blocks) == 1
                    else SumBound(label, basis, sign, bound)
                )
        return []

    def _state(self, label: str, rows: Rows) -> Stated:
        basis = self.basis
        if rows.dim is not None and rows.dim not in basis.knots:
            raise ConstraintError(f"{label} gave rows for an inactive input. Skip inputs not in basis.knots.")
        matrix = torch.atleast_2d(as_tensor(rows.matrix, label, self.device).detach().double())
        width = basis.size if rows.dim is None else len(basis.knots[rows.dim])
        if matrix.shape[1:] != (width,) or not matrix.isfinite().all():
            raise ConstraintError(f"{label} must give a finite matrix with {width} columns, not {tuple(matrix.shape)}.")
        limits = []
        for given, default in ((rows.lower, -math.inf), (rows.upper, math.inf)):
            limit = as_tensor(default if given is None else given, label, self.device).detach().double()
            if limit.numel() not in (1, len(matrix)) or limit.isnan().any():
                raise ConstraintError(f"{label} must give one limit, or one for each of its rows, and no NaN.")
            limits.append(limit.reshape(-1).expand(len(matrix)))
        return Stated(label, matrix, limits[0], limits[1], rows.dim)

    def _add(self, stated: Stated) -> None:
        basis, matrix = self.basis, stated.matrix
        if (stated.lower > stated.upper).any():
            raise ConstraintError(f"{stated.label} can never hold: a lower limit is above its upper one.")
        if stated.dim is None:
            matrix = self._times(matrix, self._from_control)
        elif stated.dim in self._from_control:
            matrix = matrix @ self._from_control[stated.dim]
        level = (matrix if stated.dim is not None else matrix[:, : basis.sizes[0]]).sum(1)
        level = level * (level.abs() > (SPLINE_ROUNDING if basis.curved else ROUNDING) * matrix.abs().sum(1))
        if stated.dim is not None and len(basis.blocks) > 1 and level.any():
            raise ConstraintError(
                f"The stencil of {stated.label} does not sum to 0, so it involves the other blocks. "
                'Use structure="tensor", or give rows on all coefficients.'
            )
        places = [(0, 1, 1)] if stated.dim is None else [basis.place(b, stated.dim) for b in basis.homes[stated.dim]]
        # Tiny inequalities would pass any tolerance, so bring them up to size.
        largest = matrix.abs().amax(1)
        gain = torch.where((largest > 0) & (largest < 1), 1 / largest, 1.0)
        equal = stated.lower == stated.upper
        for sign, limit, equality in ((1, stated.lower, True), (1, stated.lower, False), (-1, stated.upper, False)):
            used = limit.isfinite() & (equal == equality)
            if used.any():
                bound = sign * gain * (limit - self.loc * level) / self.scale
                rows = sign * gain[:, None] * matrix
                if len(places) > 1 and stated.dim is not None and not (self.divided or equality):
                    kinds: list[Inequalities] = [SumStencils(stated.label, basis, stated.dim, rows[used], bound[used])]
                else:
                    share = bound[used] / len(places)
                    kinds = [Stencils(stated.label, basis.size, rows[used], share, at, equality) for at in places]
                self.dims.update(dict.fromkeys(range(len(self.kinds), len(self.kinds) + len(kinds)), stated.dim))
                self.kinds += kinds


def _signs(constraints: Sequence[ShapeConstraint], basis: HatBasis) -> dict[int, tuple[int, ...]]:
    signs: dict[int, tuple[int, ...]] = {}
    for constraint in (c for c in constraints if isinstance(c, Unimodal) and c.dims[0] in basis.axes):
        signs[constraint.dims[0]] = min(signs.get(constraint.dims[0], constraint.signs), constraint.signs, key=len)
    return signs


def _category_beside(basis: HatBasis, dim: int, categories: Collection[int]) -> int | None:
    """The first category in the only block of an input, unless that is too large to write its inequalities out."""
    first, *others = basis.homes[dim]
    if others or basis.sizes[first] * basis.size > size_limits.WORKING_ENTRIES / 10:
        return None
    return next((other for other in basis.blocks[first] if other in categories), None)


def _rows_of(
    constraint: ShapeConstraint, basis: HatBasis, turns: Mapping[int, Turn], by: Mapping[int, int]
) -> list[Rows]:
    if isinstance(constraint, BuiltIn) and constraint.needs_cubic:
        for dim in (
            dim for dim, axis in basis.axes.items() if constraint.covers(dim) and len(axis) > 2 and not axis.curved
        ):
            raise ConstraintError(f"{constraint} cannot hold at the knots of input {dim}, which is not cubic.")
    given = constraint.rows(basis)
    if isinstance(constraint, Unimodal) and (dim := constraint.dims[0]) in turns:
        turn = turns[dim]
        given = [
            constraint.rows_by_level(basis, by[dim], turn) if turn.levels else constraint.rows_at(basis.axes[dim], turn)
        ]
    if not isinstance(given, list | tuple) or not all(isinstance(rows, Rows) for rows in given):
        raise ConstraintError(f"{constraint}.rows must return a list of Rows.")
    return [rows for rows in given if len(rows.matrix)]


def _label(constraint: ShapeConstraint, rows: Rows) -> str:
    return repr(constraint) if rows.dim is None else f"{constraint!r} on input {rows.dim}"


def _merge(stated: list[Stated]) -> list[Stated]:
    """Intersect the limits of identical matrices, so that limits which meet become equalities."""
    merged: list[Stated] = []
    for new in stated:
        for index, old in enumerate(merged):
            if old.dim == new.dim and torch.equal(old.matrix, new.matrix):
                lower, upper = torch.maximum(old.lower, new.lower), torch.minimum(old.upper, new.upper)
                merged[index] = dataclasses.replace(old, label=f"{old.label} and {new.label}", lower=lower, upper=upper)
                break
        else:
            merged.append(new)
    return merged

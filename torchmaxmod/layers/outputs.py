"""All outputs of a layer as one function of its parameters, with a form for each set of outputs that are alike."""

import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.landmarks import wrapped
from torchmaxmod.constraints.shapes import BuiltIn
from torchmaxmod.errors import UnsupportedError
from torchmaxmod.layers.base import knot_box, periods_of
from torchmaxmod.layers.form import Blueprint, Form, Shaped
from torchmaxmod.layers.grid import ClosedGrid, Grid, ProjectedGrid
from torchmaxmod.layers.pool import Pool
from torchmaxmod.shaping.pins import NoClosedFormError


class Outputs(nn.Module):
    """It is built in float64 on the CPU, and a copy is then moved to where the layer computes.

    Args:
        plans: One for each output. Outputs that are alike share one object.
        is_conditioned: Whether each point may have parameters of its own, which rules the QP out.
        solver: As the layer has it.
    """

    size: int
    order: Tensor
    places: Tensor
    period_ends: Tensor

    def __init__(self, plans: Sequence[Blueprint], is_conditioned: bool, solver: str) -> None:
        super().__init__()
        members: dict[int, list[int]] = {}
        for output, plan in enumerate(plans):
            members.setdefault(id(plan), []).append(output)
        distinct = [plans[own[0]] for own in members.values()]
        for plan in distinct:
            knot_box(plan.basis, plan.in_features, plan.constraints)
        forms = _forms(distinct, is_conditioned, solver)
        self.forms: Any = nn.ModuleList(forms)
        self.counts, self.size = [len(own) for own in members.values()], forms[0].size
        self.is_grid, self.solves = isinstance(self.forms[0], Grid), any(map(_solves, self.forms))
        self.register_buffer("order", torch.tensor(sum(members.values(), [])))
        self.register_buffer("places", self.order.argsort())
        periods = [periods_of(plan.basis, plan.constraints) for plan in distinct]
        self.periodic = [list(own) for own in periods]
        ends = [own[dim] for own in periods for dim in own]
        self.register_buffer("period_ends", torch.tensor(ends, dtype=torch.float64).reshape(-1, 2))

    @property
    def meaning(self) -> float:
        """A checksum of what the parameters' meaning depends on, besides the description of the layer."""

        def named(shape: ShapeConstraint) -> str:
            own = (shape.dims, sorted(shape.options().items())) if isinstance(shape, BuiltIn) else ()
            return f"{type(shape).__name__}{own}"

        kinds = [(_solves(form), sorted(map(named, form.plan.constraints))) for form in self.forms]
        return float(zlib.crc32(repr((kinds, self.order.tolist())).encode()))

    def shaped(self, raw: Tensor) -> list[Shaped]:
        """The functions of each form, for `S x outputs x size` parameters."""
        return [form.shaped(own) for form, own in zip(self.forms, self._split(raw), strict=True)]

    def at(self, shaped: list[Shaped], X: Tensor, owners: Tensor | None) -> Tensor:
        """As `Form.at`."""
        parts, done = [], 0
        for form, own, dims in zip(self.forms, shaped, self.periodic, strict=True):
            periods: Any = {dim: self.period_ends[done + place].unbind() for place, dim in enumerate(dims)}
            parts.append(form.at(own, wrapped(X, periods), owners))
            done += len(dims)
        return self._joined(parts, 1)

    def penalty(self, raw: Tensor) -> Tensor:
        return torch.stack([form.penalty(own) for form, own in zip(self.forms, self.shaped(raw), strict=True)]).sum()

    def each(self, function: Callable[..., Tensor], values: Tensor, finer: "Outputs | None" = None) -> Tensor:
        """`function` of each form, its part of `... x outputs x k` values, and perhaps its match among `finer`."""
        matches = [()] * len(self.forms) if finer is None else zip(finer.forms)
        triples = zip(self.forms, self._split(values), matches, strict=True)
        return self._joined([function(form, own, *match) for form, own, match in triples], -2)

    def _split(self, values: Tensor) -> Sequence[Tensor]:
        return [values] if len(self.forms) == 1 else values.index_select(-2, self.order).split(self.counts, -2)

    def _joined(self, parts: list[Tensor], axis: int) -> Tensor:
        return parts[0] if len(parts) == 1 else torch.cat(parts, axis).index_select(axis, self.places)


def blueprints(basis: HatBasis, shapes: Sequence[Constraints], ranges: Tensor, **common: Any) -> list[Blueprint]:
    """One for each output, with its constraints and its column of the `2 x outputs` ranges."""
    known: dict[tuple[int, float, float], Blueprint] = {}
    keys = [(shapes.index(shape), low, high) for shape, (low, high) in zip(shapes, ranges.mT.tolist(), strict=True)]
    for first, low, high in dict.fromkeys(keys):
        level, scale = math.fsum([low, high]) / 2, (high - low) / 2
        known[first, low, high] = Blueprint(basis, constraints=shapes[first], level=level, scale=scale, **common)
    return [known[key] for key in keys]


def _solves(form: nn.Module) -> bool:
    return isinstance(form, ProjectedGrid)


def _forms(plans: Sequence[Blueprint], is_conditioned: bool, solver: str) -> list[Form]:
    """Of one kind, so that all outputs have equally many parameters."""
    is_pooled, what = plans[0].units > 1, "with context_features" if is_conditioned else "that pools units"
    if not (is_pooled or is_conditioned):
        return [_grid(plan, solver) for plan in plans]
    if solver != "auto":
        raise UnsupportedError(f'A layer {what} takes no QP. Leave solver at "auto".')
    kinds: list[Any] = (
        [Pool] if is_pooled else [ClosedGrid] if len(plans[0].basis.blocks[0]) > 1 else [Pool, ClosedGrid]
    )
    reasons = []
    for kind in kinds:
        try:
            return [kind(plan) for plan in plans]
        except NoClosedFormError as error:
            reasons.append(error)
    remedy = "pass what the shape depends on as further inputs" if is_conditioned else "pass units=1"
    raise UnsupportedError(f"A layer {what} cannot keep {reasons[0]}. Change that, or {remedy}.") from reasons[0]


def _grid(plan: Blueprint, solver: str) -> Grid:
    if solver == "auto" or not plan.constraints:
        try:
            return ClosedGrid(plan)
        except NoClosedFormError:
            pass
    return ProjectedGrid(plan, solver)

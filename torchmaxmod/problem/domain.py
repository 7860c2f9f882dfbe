"""The box on which the constraints hold, and how rows and knots must lie in it."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.arguments import as_domain
from torchmaxmod.common.types import Domain
from torchmaxmod.constraints.checks import Constraints, moved_axis
from torchmaxmod.constraints.landmarks import Periodic, Periods
from torchmaxmod.errors import ConstraintError, InputError
from torchmaxmod.problem.columns import Columns


def domain_of(columns: Columns, extent: Tensor, basis: HatBasis, given: Domain | None) -> Tensor:
    """The box for rows of some `extent`. Categories and the marks of gaps have limits of their own."""
    box, count = _default_domain(extent, basis), len(columns.types)
    if isinstance(given, Mapping):
        for end, value in columns.stated_ends(given).items():
            box[end] = value
        box = as_domain(box, columns.count, box.device)
    elif given is not None:
        limits = columns.limits(given, box.device)
        box[:, :count] = as_domain(limits[:, :count] if limits.shape == box.shape else limits, count, box.device)
    for dim, period in columns.periods.items():
        box[:, dim] = box.new_tensor(period)
    for dim in range(columns.count):
        if len(codes := columns.type_of(dim).codes) > 1:
            box[:, dim] = box.new_tensor([codes[0], codes[-1]])
    return box


def periods_of(
    columns: Columns, constraints: Constraints, extent: Tensor, basis: HatBasis, given: Domain | None
) -> Periods:
    """One period of each periodic input. It starts where a given domain does, or else as near to 0 as the rows do."""
    found = {}
    for constraint in (c for c in constraints if isinstance(c, Periodic)):
        dim, period = columns.numbered(constraint).dims[0], constraint.period  # type: ignore[attr-defined]
        ends = columns.stated_ends(given) if isinstance(given, Mapping) else None
        is_given = [dim in basis.knots or (given is not None if ends is None else (s, dim) in ends) for s in (0, 1)]
        low, high = domain_of(columns, extent, basis, given)[:, dim].tolist()
        if period is None and not all(is_given):
            raise ConstraintError(
                f"{constraint} needs the period, since the range of the data is seldom that. Pass it, as in "
                f"Periodic({constraint.dims[0]!r}, period=12) for months, or pass one period as the domain."
            )
        if period is not None and not is_given[0]:
            is_centred = -period / 2 <= low < 0 and high <= period / 2  # as angles often are
            low = -period / 2 if is_centred else period * math.floor(low / period)
        found[dim] = low, high if period is None or (is_given[1] and math.isclose(high - low, period)) else low + period
    return found


def _default_domain(extent: Tensor, basis: HatBasis) -> Tensor:
    """The knots' range for active inputs and the data's for the others; a constant column is padded."""
    pad = (extent[0] == extent[1]) * extent[0].abs().clamp_min(1) / 2
    domain = torch.stack([extent[0] - pad, extent[1] + pad])
    for dim, knots in basis.knots.items():
        domain[:, dim] = knots[[0, -1]]
    return domain


def check_inside(extent: Tensor, domain: Tensor, X: Tensor, columns: Columns) -> None:
    """Refuse training rows outside the domain, by more than float32 rounding."""
    give = 1e-7 * torch.minimum(domain.abs().amax(0), 100 * (domain[1] - domain[0]))
    outside = (extent[0] < domain[0] - give) | (extent[1] > domain[1] + give)
    if outside.any():
        dim = int(outside.nonzero()[0])
        low, high = domain[:, dim].tolist()
        rows = ((X[:, dim] < low - give[dim]) | (X[:, dim] > high + give[dim])).nonzero()
        where = f"row {int(rows[0])}" if len(rows) else "a row of another rank"
        name = f" ({columns.labels()[dim]!r})" if columns.names else ""
        raise InputError(
            f"train_X is outside the domain in {where}: input {dim}{name} must lie in [{low:g}, {high:g}]. "
            "Widen the domain, with any knots that you gave, or drop the row."
        )


def checked_basis(basis: HatBasis, X: Tensor) -> HatBasis:
    """`basis` on the device of `X`, if it is one for those inputs."""
    if not isinstance(basis, HatBasis):
        raise InputError(f"basis must be a HatBasis, not {type(basis).__name__}. Try HatBasis({{0: knots}}).")
    if max(basis.active_dims, default=0) >= X.shape[1]:
        raise InputError(f"The basis uses input {basis.active_dims[-1]}, but the inputs are 0 to {X.shape[1] - 1}.")
    return basis.to(X.device)


def check_spans(basis: HatBasis, domain: Tensor) -> None:
    """Refuse knots whose ends are not the domain's."""
    for dim, knots in basis.knots.items():
        if not torch.allclose(
            knots[[0, -1]] - domain[0, dim], domain[:, dim] - domain[0, dim], 0, 1e-6 * float(knots[-1] - knots[0])
        ):
            low, high = domain[:, dim].tolist()
            raise InputError(
                f"The knots of input {dim} run from {knots[0]:g} to {knots[-1]:g}, but its domain from "
                f"{low:g} to {high:g}. Put the outer knots on the domain's ends."
            )


def stretch(basis: HatBasis, domain: Tensor) -> HatBasis:
    """Move the outer knots out to the ends of a wider `domain`."""
    return basis.with_axes(moved) if (moved := _stretched(basis.axes, domain)) else basis


def with_wider_features(basis: HatBasis, domain: Tensor) -> HatBasis:
    """The same for the blocks without a grid. They are flat past their knots, so a row out there would distort them."""
    blocks = [own.widened(moved) if (moved := _stretched(own.axes, domain)) else own for own in basis.gridless]
    return basis.with_gridless(blocks)


def _stretched(axes: Mapping[int, Axis], domain: Tensor) -> dict[int, Axis]:
    """Those of `axes` that have to move."""
    knots = {dim: torch.cat([domain[:1, dim], axis.knots[1:-1], domain[1:, dim]]) for dim, axis in axes.items()}
    return {dim: moved_axis(axes[dim], t) for dim, t in knots.items() if not torch.equal(t, axes[dim].knots)}

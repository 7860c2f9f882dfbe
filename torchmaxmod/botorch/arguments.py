"""What BoTorch's numbers and transforms mean for the constraints and the domain."""

from collections.abc import Iterable
from typing import Any

import torch
from botorch.models.transforms import Normalize
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.arguments import as_tensor, plain
from torchmaxmod.constraints.checks import as_constraints
from torchmaxmod.constraints.landmarks import Periodic, Through
from torchmaxmod.errors import InputError, UnsupportedError


def column_numbers(dims: Iterable[int], count: int, name: str) -> list[int]:
    """Those of some among so many columns, which may be counted from the end."""
    numbers = [plain(dim) for dim in dims]
    if not all(type(dim) is int and -count <= dim < count for dim in numbers):
        raise InputError(f"{name} must number columns of train_X, from 0 to {count - 1} or from -1, not {numbers}.")
    return [dim % count for dim in numbers]


def parts(transform: Any) -> list[Any]:
    chained = isinstance(transform, torch.nn.ModuleDict)
    return list(transform.values()) if chained else [] if transform is None else [transform]


def check_transform(transform: Any, kinds: tuple[type, ...], what: str) -> None:
    for part in parts(transform):
        if type(part) not in kinds or getattr(part, "reverse", False):
            taken = ", ".join(kind.__name__ for kind in kinds)
            raise UnsupportedError(
                f"{type(part).__name__} would change what the constraints mean. MaxModGP takes only {taken}: "
                f"transform {what} yourself, and state the constraints on that scale."
            )


def with_stated_bounds(transform: Any) -> list[Normalize]:
    return [part for part in parts(transform) if isinstance(part, Normalize) and not part.learn_bounds]


def with_bounds(box: Tensor, transform: Any) -> Tensor:
    """`box`, changed in place to the bounds that `transform` states."""
    for part in with_stated_bounds(transform):
        dims, bounds = getattr(part, "indices", slice(None)), part.bounds.to(box)
        # `Normalize` shifts the bounds that it was given, so that its `center` comes out in the middle.
        bounds = bounds - (1 / 2 - getattr(part, "center", 1 / 2)) * bounds.diff(dim=-2)
        box[:, dims] = bounds if bounds.shape[-1] < box.shape[1] else bounds[:, dims]
    return box


def search_space(X: Tensor, transform: Any, basis: HatBasis | None, constraints: Any, categories: list[int]) -> Tensor:
    points = [c.x for c in as_constraints(constraints) if isinstance(c, Through) and len(c.x) == X.shape[1]]
    X = torch.cat([X, *(as_tensor([x], "Through's x", X.device) for x in points if isinstance(x, list))])
    low, high = X.detach().amin(0), X.detach().amax(0)
    unit = torch.stack([torch.zeros_like(low), torch.ones_like(low)])
    pad = torch.where(high > low, high - low, low.abs().clamp_min(1)) / 4
    is_inside = (low >= 0) & (high <= 1)
    is_inside[categories] = True  # Their codes say nothing of the other inputs.
    box = unit.clone() if is_inside.all() else torch.stack([low - pad, high + pad])
    box = with_bounds(box, transform)
    box = torch.stack([torch.minimum(box[0], low), torch.maximum(box[1], high)])
    for periodic in (c for c in as_constraints(constraints) if isinstance(c, Periodic) and c.period):
        if (dim := periodic.dims[0]) in range(X.shape[1]):  # Its start must not move with the rows.
            box[:, dim] = with_bounds(unit.clone(), transform)[:, dim]
    for dim, knots in basis.knots.items() if isinstance(basis, HatBasis) else ():
        box[:, dim : dim + 1] = knots[[0, -1], None]
    return box

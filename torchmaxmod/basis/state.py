"""A basis as a few tensors, so that state dicts keep fixed keys while the knots change."""

import itertools
from collections.abc import Iterator, MutableMapping
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.curves import CurveBlock
from torchmaxmod.basis.gridless import Gridless, KernelBlock, LevelBlock, RidgeBlock
from torchmaxmod.basis.hat_basis import HatBasis

KINDS = (KernelBlock, RidgeBlock, LevelBlock, CurveBlock)  # State dicts hold a kind by its place here.


def write_basis(basis: HatBasis, state: MutableMapping[str, Any], prefix: str, device: torch.device) -> None:
    """Store `knot_layout`, a row (block, input, count) for each input of each block, their knots, and `knot_smooth`."""
    rows = [(block, dim, len(knots)) for dim, knots in basis.knots.items() for block in basis.homes[dim]]
    state[prefix + "knot_layout"] = torch.tensor(rows, dtype=torch.long, device=device).reshape(-1, 3)
    nothing = torch.zeros(0, dtype=torch.float64, device=device)
    state[prefix + "knot_values"] = torch.cat([nothing, *(basis.knots[dim].to(device) for _, dim, _ in rows)])
    state[prefix + "knot_smooth"] = torch.tensor(basis.smooth, dtype=torch.long, device=device)
    parts = [part.to(device) for block in basis.gridless for part in _parts_of(block)]
    shapes = [[part.ndim, *part.shape] for part in parts]
    state[prefix + "gridless_shapes"] = torch.tensor(sum(shapes, []), dtype=torch.long, device=device)
    state[prefix + "gridless_values"] = torch.cat([nothing, *(part.flatten() for part in parts)])


def read_basis(state: MutableMapping[str, Any], prefix: str, missing: list[str]) -> HatBasis | None:
    """The basis that `write_basis` stored, which is taken out of `state`; or else its keys join `missing`."""
    keys = (prefix + "knot_layout", prefix + "knot_values")
    missing += [key for key in keys if key not in state]
    layout, values = (state.pop(key, None) for key in keys)
    smooth = state.pop(prefix + "knot_smooth", None)  # format 1 has hats only
    shapes, numbers = (state.pop(f"{prefix}gridless_{name}", None) for name in ("shapes", "values"))  # from format 7 on
    if layout is None or values is None:
        return None
    rows = layout.round().long().tolist()
    blocks: dict[int, dict[int, Tensor]] = {}
    for (block, dim, _), knots in zip(rows, values.split([row[2] for row in rows]), strict=True):
        blocks.setdefault(block, {})[dim] = knots
    grids = HatBasis(list(blocks.values()), smooth=() if smooth is None else smooth.round().long().tolist())
    return grids if shapes is None else grids.with_gridless(_blocks_of(_unpacked(shapes, numbers)))


def _parts_of(block: Gridless) -> list[Tensor]:
    """A header, a row (input, whether it is cubic) for each axis, the knots of each, and the block's own parts."""
    header = block.splines.left.new_tensor([KINDS.index(type(block)), len(block.parts), block.sd, block.spent])
    inputs = header.new_tensor([(dim, axis.smooth) for dim, axis in block.axes.items()])
    return [header, inputs, *(axis.knots for axis in block.axes.values()), *block.parts]


def _blocks_of(parts: Iterator[Tensor]) -> Iterator[Gridless]:
    for header in parts:
        kind, count, sd, spent = header.tolist()
        axes = {int(dim): Axis(next(parts), bool(smooth)) for dim, smooth in next(parts).tolist()}
        yield KINDS[int(kind)](axes, list(itertools.islice(parts, int(count))), sd, spent)


def _unpacked(shapes: Tensor, values: Tensor) -> Iterator[Tensor]:
    """The tensors in `values`, for `shapes` that hold each one's number of dimensions and then its shape."""
    numbers, start = iter(shapes.round().long().tolist()), 0
    for count in numbers:
        shape = torch.Size(itertools.islice(numbers, count))
        yield values[start : start + shape.numel()].detach().double().reshape(shape).clone()
        start += shape.numel()

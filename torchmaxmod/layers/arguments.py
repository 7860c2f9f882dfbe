"""The arguments of `ShapeConstrainedLayer`, checked and with their defaults."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.arguments import as_count, as_tensor
from torchmaxmod.constraints.checks import Constraints, as_constraints
from torchmaxmod.constraints.shapes import value_limits
from torchmaxmod.errors import InputError


def shapes_of(constraints: Any, outputs: int) -> list[Constraints]:
    """Those of each output, from one list for all or a list for each."""
    if not (isinstance(constraints, list | tuple) and any(isinstance(own, list | tuple) for own in constraints)):
        return [as_constraints(constraints)] * outputs
    if len(constraints) != outputs:
        raise InputError(
            f"constraints has {len(constraints)} entries for {outputs} outputs. Pass a list for each, or one for all."
        )
    return [as_constraints(own) for own in constraints]


def ranges_of(output_range: Any, shapes: Sequence[Constraints]) -> Tensor:
    """`2 x outputs`. By default an output has that of its bounds, or else -1 to 1."""
    if output_range is None:
        bounds = [value_limits(shape) for shape in shapes]
        pairs = [(low, high) if 0 < high - low < math.inf else (-1.0, 1.0) for low, high in bounds]
        return torch.tensor(pairs, dtype=torch.float64).mT.contiguous()
    ends = as_tensor(output_range, "output_range", torch.device("cpu")).detach().cpu().double()
    if ends.shape not in ((2,), (2, 1), (2, len(shapes))) or not (ends.isfinite().all() and (ends[0] < ends[1]).all()):
        raise InputError(
            f"output_range must be (low, high) with low < high, where each is one finite number or {len(shapes)}, "
            f"not {output_range!r}."
        )
    return ends.reshape(2, -1).expand(2, len(shapes)).clone()


def even_basis(box: Tensor, num_knots: int, block_size: int, smooth: bool) -> HatBasis:
    as_count(block_size, "block_size")
    count, knots = box.shape[1], [torch.linspace(a, b, num_knots, dtype=torch.float64) for a, b in box.mT.tolist()]
    blocks = [range(start, min(start + block_size, count)) for start in range(0, count, block_size)]
    return HatBasis([{dim: knots[dim] for dim in block} for block in blocks], smooth=range(count * bool(smooth)))

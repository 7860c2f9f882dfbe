"""A basis as three tensors, so that state dicts keep fixed keys while the knots change."""

from collections.abc import MutableMapping
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis


def write_basis(basis: HatBasis, state: MutableMapping[str, Any], prefix: str, device: torch.device) -> None:
    """Store `knot_layout`, a row (block, input, count) for each input of each block, their knots, and `knot_smooth`."""
    rows = [(block, dim, len(knots)) for dim, knots in basis.knots.items() for block in basis.homes[dim]]
    state[prefix + "knot_layout"] = torch.tensor(rows, dtype=torch.long, device=device).reshape(-1, 3)
    nothing = torch.zeros(0, dtype=torch.float64, device=device)
    state[prefix + "knot_values"] = torch.cat([nothing, *(basis.knots[dim].to(device) for _, dim, _ in rows)])
    state[prefix + "knot_smooth"] = torch.tensor(basis.smooth, dtype=torch.long, device=device)


def read_basis(state: MutableMapping[str, Any], prefix: str, missing: list[str]) -> HatBasis | None:
    """The basis that `write_basis` stored, which is taken out of `state`; or else its keys join `missing`."""
    keys = (prefix + "knot_layout", prefix + "knot_values")
    missing += [key for key in keys if key not in state]
    layout, values = (state.pop(key, None) for key in keys)
    smooth = state.pop(prefix + "knot_smooth", None)  # format 1 has hats only
    if layout is None or values is None:
        return None
    rows = layout.long().tolist()
    blocks: dict[int, dict[int, Tensor]] = {}
    for (block, dim, _), knots in zip(rows, values.split([row[2] for row in rows]), strict=True):
        blocks.setdefault(block, {})[dim] = knots
    return HatBasis(list(blocks.values()), smooth=() if smooth is None else smooth.long().tolist())

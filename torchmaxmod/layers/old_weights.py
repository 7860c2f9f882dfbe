"""What a layer's `weight` meant in the state dicts of file formats 1 to 7."""

import torch
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.shapes import Bounded, Derivative, Slope
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.layers.projection import by_projection
from torchmaxmod.shaping.construction import Construction


@torch.no_grad()
def old_coefficients(weight: Tensor, basis: HatBasis, constraints: Constraints, solver: str, is_first: bool) -> Tensor:
    """The parameters had no level, scale or origin, and each `Through` took the QP. In format 1 they were values."""
    route = Construction.of(basis, constraints) if solver == "auto" or not constraints else None
    if route is not None and not is_first:
        return route.coefficients(weight)
    if route is not None and all(
        isinstance(c, Bounded) or (isinstance(c, Derivative) and not (isinstance(c, Slope) or c.on))
        for c in constraints
    ):
        route = Construction.of(basis, constraints, increments=False)
        if route is not None:
            return route.coefficients(route.inverse(weight))
    return by_projection(weight, InequalitySystem(basis, constraints, weight.device), solver, None)

"""What both layers share: a basis and constraints that move and save with the module."""

from collections.abc import Callable, Mapping, MutableMapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchmaxmod._modules import device_only, load_or_keep
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.state import read_basis, write_basis
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import Constraints, as_constraints, check_consistent, complete_basis
from torchmaxmod.constraints.landmarks import Periodic, Periods, Through
from torchmaxmod.constraints.shapes import BuiltIn
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import InputError


class BasisModule(nn.Module):
    """A module with a basis, whose knots stay in float64 and may differ in a loaded state dict."""

    def __init__(self, basis: HatBasis, constraints: Sequence[ShapeConstraint]) -> None:
        super().__init__()
        self._shape = as_constraints(constraints)
        self._basis = self._completed(basis)
        self.periods = self._periods()

    @property
    def constraints(self) -> Constraints:
        """The shape."""
        return self._shape

    @property
    def basis(self) -> HatBasis:
        """The knots."""
        return self._basis

    @basis.setter
    def basis(self, basis: HatBasis) -> None:
        self._set_basis(self._completed(basis).to(self._device))

    @property
    def _device(self) -> torch.device:
        return next(iter(self._basis.knots.values())).device

    def _set_basis(self, basis: HatBasis) -> None:
        self._basis = basis
        self.periods = self._periods()

    def _periods(self) -> Periods:
        """The knots of an input that wraps round span its period."""
        dims = [c.dims[0] for c in self._shape if isinstance(c, Periodic) and c.dims[0] in self._basis.knots]
        return {dim: (float(self._basis.knots[dim][0]), float(self._basis.knots[dim][-1])) for dim in dims}

    def _completed(self, basis: Any) -> HatBasis:
        if not isinstance(basis, HatBasis) or not basis.axes:
            raise InputError("basis must be a HatBasis with at least one input, as in HatBasis({0: [0, 0.5, 1]}).")
        named = [dim for c in self._shape if isinstance(c, BuiltIn) for dim in c.dims if isinstance(dim, int)]
        named += [len(c.x) - 1 for c in self._shape if isinstance(c, Through)]
        box = knot_box(basis, max([*basis.active_dims, *named]) + 1, self._shape)
        basis = complete_basis(basis, self._shape, box)
        InequalitySystem(basis, self._shape, box.device)  # raises for a malformed constraint
        return basis

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Load parameters and knots, whatever their number. A failure changes nothing."""
        return load_or_keep(self, state_dict, strict, assign)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        moved = self._basis.to(device_only(fn)(next(iter(self._basis.knots.values()))).device)
        if moved is not self._basis:
            self._set_basis(moved)
        return self

    def _save_to_state_dict(self, destination: MutableMapping[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        write_basis(self._basis, destination, prefix, self._device)

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: Any, strict: bool, missing: list[str], *rest: Any
    ) -> None:  # type: ignore[override]
        own = dict(state)
        if (basis := read_basis(own, prefix, missing)) is not None:
            self._set_basis(self._completed(basis).to(self._device))
        super()._load_from_state_dict(own, prefix, metadata, strict, missing, *rest)


def knot_box(basis: HatBasis, num_inputs: int, constraints: Constraints) -> Tensor:
    """The `2 x D` range of the knots, infinite for inactive inputs, checked against the constraints."""
    if basis.active_dims[-1] >= num_inputs:
        raise InputError(f"The basis uses input {basis.active_dims[-1]}, but the inputs are 0 to {num_inputs - 1}.")
    whole = next(iter(basis.knots.values())).new_tensor([-torch.inf, torch.inf])
    ends = [basis.knots.get(dim, whole) for dim in range(num_inputs)]
    box = torch.stack([torch.stack([knots[0], knots[-1]]) for knots in ends], 1)
    check_consistent(constraints, box)
    return box

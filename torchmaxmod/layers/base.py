"""What the layers share: a basis that lives in buffers, so that it moves and is saved with the module."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.state import read_basis, write_basis
from torchmaxmod.common.modules import device_only, load_or_keep
from torchmaxmod.constraints.checks import Constraints, check_consistent, complete_basis
from torchmaxmod.constraints.landmarks import Periodic, Periods, Through
from torchmaxmod.constraints.shapes import BuiltIn
from torchmaxmod.errors import InputError

CPU = torch.device("cpu")
Description = dict[str, Tensor]  # on the CPU, by the names of the buffers


class BasisModule(nn.Module):
    """A module whose knots stay in float64, and may differ in a loaded state dict.

    Its buffers describe it, and the rest is built from those. Tools such as `DistributedDataParallel` write to buffers
    without a word, so `basis` compares them with the description that it was built from.
    """

    knot_values: Tensor
    _basis: HatBasis
    _description: Description

    @property
    def basis(self) -> HatBasis:
        """The knots."""
        self._follow_buffers()
        return self._basis

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Load parameters and knots, whatever their number. A failure changes nothing."""
        return load_or_keep(self, state_dict, strict, assign)

    def _adopt(self, description: Description, device: torch.device) -> None:
        """Become what `description` says. If that is refused, nothing may change."""
        basis = basis_of(description)
        with torch.inference_mode(False):
            self._description, self._basis = description, basis if device.type == "meta" else basis.to(device)
            for name, value in description.items():
                if "." not in name:
                    self.register_buffer(name, value.to(device, copy=True))

    def _stored(self, state: dict[str, Any], prefix: str) -> Description | None:
        """The description in a state dict, in today's format."""
        basis = read_basis({name: own.to(CPU) for name, own in state.items() if _is_of_knots(name, prefix)}, prefix, [])
        return None if basis is None else described(basis)

    @torch.compiler.disable
    def _follow_buffers(self) -> None:
        if self.knot_values.is_meta:
            return
        found = {name: self.get_buffer(name).detach() for name in self._description}
        is_alike = all(found[name].shape == known.shape for name, known in self._description.items())
        if not (is_alike and torch.equal(_joined(found), _joined(self._description))):
            self._adopt({name: value.to(CPU, copy=True) for name, value in found.items()}, self.knot_values.device)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not all(value.is_cpu for value in self._description.values()):  # `map_location` moves every tensor.
            self._return_to_host()

    def _return_to_host(self) -> None:
        self._adopt({name: value.to(CPU) for name, value in self._description.items()}, self.knot_values.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._follow_buffers()
        before, buffers, move = self._placement(), set(map(id, self.buffers())), device_only(fn)
        super()._apply(lambda tensor: move(tensor) if id(tensor) in buffers else fn(tensor), recurse)
        if self._placement() != before:
            self._adopt(self._description, self.knot_values.device)
        return self

    def _placement(self) -> Any:
        """What the tables depend on besides the description."""
        return self.knot_values.device

    def _load_from_state_dict(  # type: ignore[override]
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        if (description := self._stored(state, prefix)) is not None:
            is_assigned = metadata.get("assign_to_params_buffers", False)
            self._adopt(description, (state[prefix + "knot_values"] if is_assigned else self.knot_values).device)
            state.update({prefix + name: self.get_buffer(name) for name in self._description})
        super()._load_from_state_dict(state, prefix, metadata, *rest)


def described(basis: HatBasis) -> Description:
    """In floats alone: a moving average of buffers rounds whole numbers down, even where they never change."""
    description: Description = {}
    write_basis(basis, description, "", CPU)
    return {name: value.double() for name, value in description.items()}


def basis_of(description: Description) -> HatBasis:
    with torch.inference_mode(False), CPU:
        basis = read_basis(dict(description), "", [])
    assert basis is not None
    return basis


def completed(basis: Any, constraints: Constraints) -> HatBasis:
    """`basis` on the CPU, with the inputs and the knots that the constraints need."""
    if not isinstance(basis, HatBasis) or not basis.axes:
        raise InputError("basis must be a HatBasis with at least one input, as in HatBasis({0: [0, 0.5, 1]}).")
    named = [dim for c in constraints if isinstance(c, BuiltIn) for dim in c.dims if isinstance(dim, int)]
    named += [max(c.by_number()) for c in constraints if isinstance(c, Through)]
    basis = basis.to(CPU)
    with CPU:
        return complete_basis(basis, constraints, knot_box(basis, max([*basis.active_dims, *named]) + 1, constraints))


def periods_of(basis: HatBasis, constraints: Sequence[Any]) -> Periods:
    """The knots of an input that wraps round span its period."""
    dims = [c.dims[0] for c in constraints if isinstance(c, Periodic) and c.dims[0] in basis.knots]
    return {dim: (float(basis.knots[dim][0]), float(basis.knots[dim][-1])) for dim in dims}


def knot_box(basis: HatBasis, num_inputs: int, constraints: Constraints) -> Tensor:
    """The `2 x D` range of the knots, infinite for inactive inputs, checked against the constraints."""
    if basis.active_dims[-1] >= num_inputs:
        raise InputError(f"The basis uses input {basis.active_dims[-1]}, but the inputs are 0 to {num_inputs - 1}.")
    whole = next(iter(basis.knots.values())).new_tensor([-torch.inf, torch.inf])
    ends = [basis.knots.get(dim, whole) for dim in range(num_inputs)]
    box = torch.stack([torch.stack([knots[0], knots[-1]]) for knots in ends], 1)
    check_consistent(constraints, box)
    return box


def _joined(description: Description) -> Tensor:
    """On the CPU, by one copy, since each waits for the device."""
    return torch.cat([value.flatten() for value in description.values()]).to(CPU)


def _is_of_knots(name: str, prefix: str) -> bool:
    return name.startswith((prefix + "knot_", prefix + "gridless_"))

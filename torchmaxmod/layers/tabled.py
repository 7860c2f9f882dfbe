"""The state of a `ShapeConstrainedLayer`: how it is described, built, moved, loaded and refined."""

import contextlib
import copy
import gc
import uuid
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common import size_limits
from torchmaxmod.common.arguments import check_choice
from torchmaxmod.common.modules import outside_inference_mode
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.joint import JointlyConcave, JointlyConvex
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import InputError, MaxModWarning, UnsupportedError
from torchmaxmod.layers.base import CPU, BasisModule, Description, basis_of, completed, described, knot_box
from torchmaxmod.layers.old_weights import old_coefficients
from torchmaxmod.layers.optimiser_state import check_trains, replace_parameter
from torchmaxmod.layers.outputs import Outputs, blueprints
from torchmaxmod.layers.penalty import PriorKernel
from torchmaxmod.layers.pool import along_each_input

ONE_GRID = 1_024  # By default, a grid of more knots than this gives way to a pool of sums.
JOINT_ENTRIES = 2_000_000  # Past so many inequalities times knots, a step under joint convexity can take minutes.
UNITS = 16  # four groups of four
FAR_OFF = 1e3  # A domain that lies so many widths from 0, as timestamps do, would be a staircase in float32.
EXTRAPOLATIONS = ("flat", "linear")


class Lineage(frozenset[uuid.UUID]):
    """Names each deep copy that lies between a layer and its first ancestor. A pickle keeps it as it is."""

    def __deepcopy__(self, memo: dict[Any, Any]) -> "Lineage":
        return Lineage(self | {memo.setdefault(Lineage, uuid.uuid4())})

    def is_copy_of(self, other: "Lineage") -> bool:
        return self > other and len(self) == len(other) + 1


class Tabled(BasisModule):
    """Its description is the knots, the number of units, the range of the outputs and the kernel of the penalty.

    From that it builds `Outputs` once, in float64 on the CPU. The submodule `outputs` is a copy in the layer's own type
    and place, and is all that a call reads.
    """

    in_features: int
    out_features: int
    context_features: int
    solver: str
    weight: nn.Parameter
    context_weight: nn.Parameter | None
    output_range: Tensor
    _extrapolation: str
    _is_far_off: bool
    _shapes: list[Constraints]
    _prior: tuple[PriorKernel]  # A tuple keeps these two from being submodules.
    _built: tuple[Outputs]
    _lineage: Lineage
    _tables_on: torch.device | None  # `None` once they may have been emptied.

    @property
    def units(self) -> int:
        """How many sums of curves each output pools."""
        return round(float(self._description["pooled"]))

    @property
    def extrapolation(self) -> str:
        """What the function does past the domain. It can be assigned."""
        return self._extrapolation

    @extrapolation.setter
    def extrapolation(self, choice: str) -> None:
        check_choice(choice, "extrapolation", EXTRAPOLATIONS)
        self._follow_buffers()
        self._extrapolation = choice
        self._adopt(self._description, self.weight.device)

    def refine(self, basis: HatBasis | None = None, *, optimizer: torch.optim.Optimizer | None) -> None:
        """Move to a finer basis without changing the function. Any `AveragedModel` of the layer moves too.

        The parameters become new ones, so wrap the network in `DistributedDataParallel` again afterwards.

        Args:
            basis: One grown from `layer.basis`; by default every cell is halved.
            optimizer: The layer's optimiser, which goes on with its running averages carried over; or `None`.
        """
        old = self.basis.to(CPU)
        self._refine_alone(basis, optimizer)
        for follower in self._averaged_copies():
            if follower.basis.to(CPU) == old:
                follower._refine_alone(self.basis, None)  # noqa: SLF001 - its own class

    @torch.no_grad()
    @outside_inference_mode()
    def _refine_alone(self, basis: HatBasis | None, optimizer: torch.optim.Optimizer | None) -> None:
        old = self.basis.to(CPU)
        self.check_growth(optimizer)
        if basis is None:
            basis = old.with_axes({dim: axis.halved() for dim, axis in old.axes.items()})
        description = self._described(basis, self.units, self._description["output_range"], keeps_box=True)
        if not basis_of(description).contains(old):
            raise InputError("The finer basis must keep all knots and blocks of the layer's. Grow it from layer.basis.")
        coarse, fine = self._built[0], self._outputs_for(description)[0]
        if coarse.is_grid != fine.is_grid:
            raise UnsupportedError("A layer with a context cannot join its inputs later. Build it on that basis.")

        def carry(values: Tensor, is_gradient: bool = False) -> Tensor:
            return coarse.each(lambda form, own, finer: form.carried(own, finer, is_gradient), values, fine)

        with CPU:
            values = {
                "weight": coarse.each(
                    lambda form, own, finer: form.refined(own, finer), self.weight.to(CPU, torch.float64), fine
                )
            }
            if self.context_weight is not None:
                values["context_weight"] = carry(self.context_weight.to(CPU, torch.float64))
            for name, value in values.items():
                before = self.get_parameter(name)
                setattr(self, name, nn.Parameter(value.to(before).contiguous(), before.requires_grad))
                if optimizer is not None:
                    replace_parameter(optimizer, before, self.get_parameter(name), carry)
        self._adopt(description, self.weight.device)

    def check_growth(self, optimizer: torch.optim.Optimizer | None) -> None:
        if optimizer is not None:
            check_trains(optimizer, self.weight)
        for dim in (dim for dims in self.outputs.periodic for dim in dims):
            if self._basis.axes[dim].curved and len(self._basis.axes[dim]) == 3:
                raise UnsupportedError(
                    f"Periodic input {dim} is a parabola with a corner, which more knots would round off. Start on 4."
                )
        if self.context_features and (self.outputs.is_grid or self._basis.smooth):
            raise UnsupportedError(
                "More knots would change the function for some contexts, since this layer's inputs are cubic or share "
                "a grid. To let it grow, build it with block_size=1 or units=16, and without smooth=True."
            )

    @property
    def _distinct_shapes(self) -> list[Constraints]:
        return [shape for place, shape in enumerate(self._shapes) if self._shapes.index(shape) == place]

    def _lay_out(
        self, even: Callable[[int], HatBasis], num_knots: int, block_size: int | None, units: int | None, ranges: Tensor
    ) -> None:
        """Take the basis and the units that were asked for, or else the first default that can keep the shape."""
        count, device = self.in_features, self.weight.device
        if block_size is not None or (units or 1) > 1:
            return self._adopt(
                self._affordable(even(1 if block_size is None else block_size), units or 1, ranges), device
            )
        is_narrow = num_knots**count <= ONE_GRID or count == 1
        choices = [(count, 1), (1, UNITS)] if is_narrow else [(1, UNITS), (1, 1)]
        first, *others = [choice for choice in choices if units in (None, choice[1])]
        try:
            return self._adopt(self._affordable(even(first[0]), first[1], ranges), device)
        except UnsupportedError as error:
            if not others:
                raise
            refusal = error
        try:
            self._adopt(self._affordable(even(others[0][0]), others[0][1], ranges), device)
        except UnsupportedError:
            raise refusal from None
        if not is_narrow:
            message = (
                f"The {count} inputs of this layer do not interact: it is a plain sum of curves, since a pool cannot "
                f"keep {refusal.__cause__ or 'to a solver'}. Pass block_size=, or fewer knots, to let some interact; "
                "or units=1 if a sum will do."
            )
            warnings.warn(message, MaxModWarning, stacklevel=3)

    def _affordable(self, basis: HatBasis, units: int, ranges: Tensor) -> Description:
        """As `_described`, for a new layer. One that was saved must load whatever its cost."""
        description = self._described(basis, units, ranges)
        basis = basis_of(description)
        for shape in self._distinct_shapes if units == 1 else ():
            joint = [own for own in shape if isinstance(own, JointlyConvex | JointlyConcave)]
            if joint and (count := InequalitySystem(basis, joint, CPU).count) * basis.size > JOINT_ENTRIES:
                raise UnsupportedError(
                    f"On these {basis.size:,} knots, {joint[0]} takes a QP of {count:,} inequalities at every step. "
                    "Use fewer knots or a smaller block_size; or units=16, which needs no QP."
                )
        return description

    def _described(self, basis: Any, units: int, ranges: Tensor, keeps_box: bool = False) -> Description:
        for shape in self._distinct_shapes:
            basis = completed(basis, along_each_input(shape) if units > 1 else shape)
        box, prior = knot_box(basis, self.in_features, ()), self._prior[0].state_dict(prefix="prior.")
        if not keeps_box or set(basis.axes) != set(self._basis.axes):
            prior["prior.domain"] = box.nan_to_num(posinf=1.0, neginf=0.0)
        return described(basis) | prior | {"output_range": ranges, "pooled": ranges.new_tensor(units)}

    def _outputs_for(self, description: Description) -> tuple[Outputs, PriorKernel]:
        with torch.inference_mode(False), torch.no_grad(), CPU, without_autocast(CPU):
            basis, units, prior = (
                basis_of(description),
                round(float(description["pooled"])),
                copy.deepcopy(self._prior[0]),
            )
            prior.load_state_dict({name[6:]: own for name, own in description.items() if name.startswith("prior.")})
            entries = self.out_features * units * basis.size * (1 + self.context_features)
            size_limits.check(entries, size_limits.DRAWN_ENTRIES, "The number of parameters", "Use smaller blocks.")
            common = {"in_features": self.in_features, "units": units, "linear": self.extrapolation == "linear"}
            plans = blueprints(basis, self._shapes, description["output_range"], prior=prior, **common)
            return Outputs(plans, bool(self.context_features), self.solver), prior

    def _adopt(self, description: Description, device: torch.device) -> None:
        built, prior = self._outputs_for(description)
        meaning = torch.tensor(built.meaning, dtype=torch.float64, device=CPU)
        if (description.get("meaning", meaning) - meaning).abs() > 1 / 2:
            raise InputError(
                "The stored weight is of a layer with other constraints, or of one that differs in taking the QP, and "
                "would give another function here. Build this layer with the same constraints and solver."
            )
        self._built, self._prior = (built,), (prior,)
        own = {name: value for name, value in description.items() if not name.startswith("prior.")}
        super()._adopt(own | prior.state_dict(prefix="prior.") | {"meaning": meaning}, device)
        ends = torch.stack([knots[[0, -1]] for knots in built.forms[0].plan.basis.knots.values()])
        self._is_far_off = bool((ends.abs().amax(1) > FAR_OFF * ends.diff()[:, 0]).any())
        with torch.inference_mode(False):
            self.prior = copy.deepcopy(prior).to(device)
            self._place(device, self._placement()[1])
            _resize(self.weight, (self.out_features, built.size))
            if self.context_weight is not None:
                _resize(self.context_weight, (self.context_features, self.out_features, built.size))
        layout = description["knot_layout"].round().long()
        rows = zip(layout.tolist(), layout[:, 2].cumsum(0).tolist(), strict=True)
        self._knot_slices = {dim: slice(end - count, end) for (_, dim, count), end in rows}

    def _place(self, device: torch.device, dtype: torch.dtype) -> None:
        """Make the tables that a call uses. The copy shares its blueprints and its layouts, which never change."""
        shared = [part for form in self._built[0].forms for part in (form.plan, form.plan.basis)]
        self.outputs = copy.deepcopy(self._built[0], {id(part): part for part in shared}).to(device, dtype)
        self._tables_on = device
        # Indices follow from the numbers of knots alone, and as buffers a moving average would round them down.
        for module in self.outputs.modules():
            for name, table in list(module.named_buffers(recurse=False)):
                if not table.is_floating_point():
                    delattr(module, name)
                    setattr(module, name, table)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if not recurse:  # A module is being made from `meta` part by part, so the tables' turn is still to come.
            self._tables_on = None
        return self

    @torch.compiler.disable
    def _follow_buffers(self) -> None:
        if self._tables_on is None:
            self._adopt(self._description, self.weight.device)
        super()._follow_buffers()

    @torch.compiler.disable
    def _follow_weight(self) -> None:
        """Some tools move only parameters and buffers, and so leave the indices behind."""
        self._follow_buffers()
        with torch.inference_mode(False):
            self._place(*self._placement())

    def _return_to_host(self) -> None:
        self._prior[0].to(CPU)
        super()._return_to_host()

    def _placement(self) -> tuple[torch.device, torch.dtype]:
        return (
            self.weight.device,
            torch.float64 if self._is_far_off or self.weight.dtype == torch.float64 else torch.float32,
        )

    def _parameters_for(self, coefficients: Tensor) -> Tensor:
        self._follow_buffers()
        with CPU:
            return self._built[0].each(lambda form, own: form.parameters_for(own), coefficients)

    def _stored(self, state: dict[str, Any], prefix: str) -> Description | None:
        if (knots := super()._stored(state, prefix)) is None:
            return None
        stored = {name[len(prefix) :]: own for name, own in state.items() if name.startswith(prefix)}
        own = {
            name: value.detach().to(CPU, copy=True) for name, value in stored.items() if not name.startswith("outputs.")
        }
        ranges = own.get("output_range", self._description["output_range"])
        if "prior.level" in own:  # up to file format 7
            level, scale = own.pop("prior.level"), own.pop("prior.scale")
            ranges = torch.stack([level - scale, level + scale])[:, None].repeat(1, self.out_features)
        if ranges.shape != (2, self.out_features):
            raise InputError(f"The state dict has {ranges.shape[-1]} outputs, and this layer has {self.out_features}.")
        description = self._described(basis_of(knots), round(float(own.get("pooled", 1))), ranges.double())
        prior = {name: value for name, value in own.items() if name.startswith("prior.")}
        description |= {"meaning": own["meaning"]} if "meaning" in own else {}
        return {name: value for name, value in description.items() if not (prior and name.startswith("prior."))} | prior

    def _load_from_state_dict(  # type: ignore[override]
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        name, is_old, is_first = prefix + "weight", prefix + "prior.level" in state, prefix + "knot_smooth" not in state
        if (description := self._stored(state, prefix)) is None:
            return nn.Module._load_from_state_dict(self, state, prefix, metadata, *rest)  # noqa: SLF001 - a parent's
        weight = state.get(name, self.weight)
        if metadata.get("assign_to_params_buffers"):
            self.weight = nn.Parameter(weight.new_empty(0, 0), self.weight.requires_grad)
        self._adopt(description, self.weight.device)
        if is_old and name in state and weight.shape == self.weight.shape and not self.context_features:
            with CPU:
                raw, basis = weight.detach().to(CPU, torch.float64), self._basis.to(CPU)
                values = old_coefficients(raw, basis, self._shapes[0], self.solver, is_first)
            state[name] = self._parameters_for(values).to(weight)
        # The tables were made afresh, since a later release may lay them out in another way.
        for stale in [key for key in state if key.startswith((prefix + "outputs.", prefix + "prior."))]:
            del state[stale]
        own = self.state_dict(prefix=prefix, keep_vars=True)
        state.update({key: value for key, value in own.items() if key not in (name, prefix + "context_weight")})
        nn.Module._load_from_state_dict(self, state, prefix, metadata, *rest)  # noqa: SLF001

    def _averaged_copies(self) -> Iterator[Any]:
        """An `AveragedModel` copies a network and then pairs their parameters by place, and gives no way to find it."""
        for holder in [own for own in gc.get_objects() if issubclass(type(own), AveragedModel)]:
            for module in holder.modules():
                if isinstance(module, Tabled) and module._lineage.is_copy_of(self._lineage):  # noqa: SLF001
                    yield module


def without_autocast(device: torch.device) -> Any:
    is_on = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else contextlib.nullcontext()


def _resize(parameter: Tensor, shape: tuple[int, ...]) -> None:
    """In place, so that an optimiser that was made before a state dict is loaded still holds."""
    if parameter.shape != shape:
        blank, parameter.grad = parameter.new_zeros(shape), None
        # A graph that is still alive keeps an accumulator for the old shape. Only a change of type drops it.
        parameter.data = blank.float() if blank.dtype == torch.float64 else blank.double()
        parameter.data = blank

"""A trainable layer whose output always has the shape."""

import contextlib
import copy
import functools
import gc
import math
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from torchmaxmod import _limits
from torchmaxmod._inputs import as_count, as_domain, check_choice
from torchmaxmod._types import Numbers
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import Constraints, with_periods
from torchmaxmod.constraints.shapes import value_limits
from torchmaxmod.errors import InputError, MaxModWarning, UnsupportedError
from torchmaxmod.kernels.modules import AnovaKernel
from torchmaxmod.layers.arguments import even_basis, ranges_of, shapes_of
from torchmaxmod.layers.base import CPU, BasisModule, Description, basis_of, completed, described, knot_box, periods_of
from torchmaxmod.layers.frozen import Frozen
from torchmaxmod.layers.inverse import inverse
from torchmaxmod.layers.old_weights import old_coefficients
from torchmaxmod.layers.optimiser_state import check_trains, replace_parameter
from torchmaxmod.layers.outputs import Outputs, blueprints
from torchmaxmod.layers.penalty import PriorKernel
from torchmaxmod.layers.pins import monotone_sign
from torchmaxmod.layers.pool import along_each_input
from torchmaxmod.posterior.prior import check_modules
from torchmaxmod.qp.solve import check_solver

ONE_GRID = 1_024  # By default, a grid of more knots than this gives way to a pool of sums.
UNITS = 16
CONTEXT_GAIN, FIRST_CONTEXT = 1.0, 0.1


class ShapeConstrainedLayer(BasisModule):
    """`... x in_features -> ... x out_features`, where each output has the shape whatever the parameters.

    A few inputs share one grid of knots. Many each get a curve, and the output pools several sums of those, so that all
    inputs interact. The parameters are free, and zeros give the flattest function that has the shape. Each call maps
    them onto the shape: in closed form, or for some shapes by a much slower QP. The layer computes in the float type of
    `weight`, float32 at least, and the shape holds up to the rounding of that type.

    Args:
        in_features: The number of inputs.
        out_features: The number of outputs.
        constraints: The shape of every output, or a list of constraints for each.
        domain: `2 x in_features` limits of the inputs; by default the unit cube.
        num_knots: Even knots for each input.
        block_size: How many neighbouring inputs share a grid; the grids are summed. By default all, if
            that makes at most 1,024 knots, and otherwise one.
        smooth: Whether the inputs are cubic, so that slopes are continuous.
        basis: Any basis, in place of the four options above.
        units: How many sums of curves each output pools. By default 16, but 1 if all inputs share a grid, or if
            `block_size` or `basis` is given.
        context_features: The size of a `context` that each call passes. The parameters are an affine function of it,
            so each sample has a function of its own, with the shape.
        output_range: `(low, high)`, roughly where the outputs lie, so that targets in any unit train alike. It is no
            bound. By default it is that of a two-sided `Bounded`, or else -1 to 1.
        covar_module: The kernel of `penalty`, in units of half the `output_range`. It is copied, and not trained.
        extrapolation: Outside the domain, `"flat"` or `"linear"`.
        solver: `"auto"`; or `"daqp"` or `"qpth"` to use the QP with that back end for any constraints.
        seed: Of the first slopes. The global generator is not used.
        device: Of the parameters.
        dtype: Of the parameters.
    """

    output_range: Tensor
    pooled: Tensor
    context_weight: nn.Parameter | None

    def __init__(
        self,
        in_features: int,
        out_features: int,
        constraints: Sequence[ShapeConstraint] | Sequence[Sequence[ShapeConstraint]] = (),
        *,
        domain: Numbers | None = None,
        num_knots: int = 5,
        block_size: int | None = None,
        smooth: bool = False,
        basis: HatBasis | None = None,
        units: int | None = None,
        context_features: int = 0,
        output_range: Numbers | None = None,
        covar_module: gpytorch.kernels.Kernel | None = None,
        extrapolation: str = "flat",
        solver: str = "auto",
        seed: int = 0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_features, self.out_features = (
            as_count(in_features, "in_features"),
            as_count(out_features, "out_features"),
        )
        self.context_features = as_count(context_features, "context_features", 0)
        units = None if units is None else as_count(units, "units")
        check_choice(extrapolation, "extrapolation", ("flat", "linear"))
        check_solver(solver)
        self.extrapolation, self.solver, self.seed = extrapolation, solver, int(seed)
        self._shapes, self._inputs_checked, self._lineage = shapes_of(constraints, out_features), False, uuid.uuid4()
        self.weight = nn.Parameter(torch.empty(out_features, 0, device=device, dtype=dtype))
        self.context_weight = nn.Parameter(self.weight.new_empty(context_features, 0, 0)) if context_features else None
        if basis is not None and (domain is not None or block_size is not None or smooth):
            raise InputError(
                "basis sets the domain, the blocks and what is cubic. Pass basis alone, or the other options alone."
            )
        with CPU:
            kernel = AnovaKernel(in_features) if covar_module is None else covar_module
            self._prior = (PriorKernel(kernel, torch.zeros(2, in_features, dtype=torch.float64)),)  # no submodule
            check_modules(self._prior[0].kernel, None, torch.full((in_features,), 0.5, dtype=torch.float64))
            ranges = ranges_of(output_range, self._shapes)
            if basis is not None:
                self._adopt(self._described(basis, units or 1, ranges), self.weight.device)
            else:
                box = as_domain([[0] * in_features, [1] * in_features] if domain is None else domain, in_features, CPU)
                box = with_periods(box.cpu(), sum(self._distinct_shapes, ()))
                self._lay_out(
                    functools.partial(even_basis, box, as_count(num_knots, "num_knots", 2), smooth=smooth),
                    num_knots,
                    block_size,
                    units,
                    ranges,
                )
        self.reset_parameters()

    @classmethod
    def from_model(cls, model: Any, *, solver: str = "auto", dtype: torch.dtype | None = None) -> Self:
        """A layer with one output that starts as the MAP of a fitted `ConstrainedGP`, with its prior.

        Past the domain it is linear if the model is, and otherwise flat. `model.freeze()` keeps the model's trend.
        """
        if not hasattr(model, "shape_constraints"):
            raise InputError(f"from_model takes a fitted ConstrainedGP, not a {type(model).__name__}.")
        if model.problem.columns.has_levels:
            raise UnsupportedError("A layer takes ordered numbers only, and this model has categories or gaps.")
        if model.problem.link.name != "identity":
            raise UnsupportedError(
                f'A layer has no link, and this model is of family="{model.family}". Use model.freeze().'
            )
        level, scale = model.problem.loc, model.problem.scale
        layer = cls(
            model.domain.shape[1],
            1,
            model.shape_constraints,
            basis=model.basis,
            output_range=(level - scale, level + scale),
            covar_module=model.covar_module,
            extrapolation="linear" if model.extrapolation == "linear" else "flat",
            solver=solver,
            device=model.domain.device,
            dtype=dtype,
        )
        with torch.no_grad():
            layer.prior.domain.copy_(model.domain)
            layer.weight.copy_(layer._parameters_for(model.coefficients[None].cpu()))  # noqa: SLF001 - its own class
        return layer

    @property
    def constraints(self) -> Any:
        """The shape; or if the outputs differ, that of each."""
        return self._shapes[0] if len(self._distinct_shapes) == 1 else tuple(self._shapes)

    @property
    def units(self) -> int:
        """How many sums of curves each output pools."""
        return int(self._description["pooled"])

    @property
    def coefficients(self) -> Tensor:
        """The values at the knots, `out_features x basis.size`, if the layer has one unit and no context."""
        if not self.outputs.is_grid or self.context_features:
            raise UnsupportedError(
                "A layer that pools units, or has a context, has no one set of coefficients. Call it at the points "
                "that you need, or build it with units=1."
            )
        if not torch.compiler.is_compiling():
            self._follow_buffers()
        return self.outputs.each(lambda form, raw: form.coefficients(raw), self._raw(None)[0]).to(self.weight.dtype)

    def forward(self, X: Tensor, context: Tensor | None = None) -> Tensor:
        """The outputs, in the float type of the parameters, under autocast too.

        Args:
            X: `... x in_features`.
            context: `... x context_features`, if the layer has any. Its batch shape broadcasts with that of `X`.
        """
        _check_shape(X, "X", self.in_features)
        if not (torch.compiler.is_compiling() or self._inputs_checked or self.extrapolation == "linear"):
            self._check_first_batch(X.reshape(-1, self.in_features))
        with _without_autocast(X.device):  # Half precision would round the shape away.
            raw, (points, owners, batch) = self._raw(context), self._paired(X, context, ())
            values = self.outputs.at(self.outputs.shaped(raw), points, owners)
        return (values if len(batch) == 1 else values.reshape(*batch, self.out_features)).to(self.weight.dtype)

    def solve_for(
        self, dim: int, target: Tensor | float, at: Tensor | None = None, context: Tensor | None = None
    ) -> Tensor:
        """The value of a monotone input at which each output reaches `target`: `... x out_features`.

        It is differentiable in the target, the other inputs, the context and the parameters. A target that the domain
        does not reach gives `inf` if it would need a larger value, and `-inf` if a smaller one, with no gradient.

        Args:
            dim: The input. Every output must be constrained to rise along it, or to fall.
            target: A number, or a tensor that broadcasts to `... x out_features`.
            at: `... x in_features` values of the other inputs; those of `dim` play no part. With one input it can be
                left out.
            context: As in a call.
        """
        if dim not in list(self._knot_slices):
            raise InputError(f"solve_for takes one of the inputs {list(self._knot_slices)}, not {dim!r}.")
        if not all(signs := [monotone_sign(shape, dim) for shape in self._shapes]):
            raise InputError(
                f"solve_for needs each output to be Increasing or Decreasing along input {dim}, or the answer may not "
                f"be unique. Output {signs.index(0)} is neither."
            )
        if at is None and self.in_features > 1:
            raise InputError(
                "The answer depends on the other inputs, so pass at=: points with a value for every input."
            )
        with _without_autocast(self.weight.device):
            raw, outputs = self._raw(context), self.out_features
            at = raw.new_zeros(1) if at is None else at
            _check_shape(at, "at", self.in_features)
            targets = torch.as_tensor(target, dtype=raw.dtype, device=raw.device)
            if targets.shape[-1:] not in ((), (1,), (outputs,)):
                raise InputError(f"target must be ... x {outputs}, not {tuple(targets.shape)}. Try target[..., None].")
            (points, owners, batch), shaped = self._paired(at, context, targets.shape[:-1]), self.outputs.shaped(raw)
            owners = None if owners is None else owners[:, None].expand(-1, outputs).flatten()
            is_sought = torch.arange(self.in_features, device=raw.device) == dim

            def function(x: Tensor) -> Tensor:
                values = self.outputs.at(shaped, x[..., None].where(is_sought, points[:, None]).flatten(0, 1), owners)
                return values.unflatten(0, (-1, outputs)).diagonal(dim1=1, dim2=2)

            knots, targets = self.knot_values[self._knot_slices[dim]].to(raw.dtype), targets.expand(*batch, outputs)
            found = inverse(function, knots, raw.new_tensor(signs), targets.reshape(-1, outputs))
        return found.reshape(*batch, outputs).to(self.weight.dtype)

    def penalty(self, context: Tensor | None = None) -> Tensor:
        """The negative log density of the GP prior, up to a constant, summed over the outputs.

        Add `noise * layer.penalty()` to half the sum of squared errors, and the optimum is the GP's MAP. To a mean of n
        squared errors, add `2 * noise / n` times it. For a pool it is the mean over the units' curves.

        Args:
            context: If the layer has one, the penalty is the mean over these.
        """
        with _without_autocast(self.weight.device):
            raw = self._raw(context)
            return (self.outputs.penalty(raw) / raw.shape[0]).to(raw.dtype)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Start again, from gentle slopes that the `seed` sets."""
        with CPU:
            generator, blank = torch.Generator().manual_seed(self.seed), torch.zeros(self.out_features, 0)
            first = self._built[0].each(lambda form, own: form.first_parameters(len(own), generator), blank)
            self.weight.copy_(first)
            if self.context_weight is not None:
                self.context_weight.copy_(FIRST_CONTEXT * torch.randn(self.context_weight.shape, generator=generator))

    @torch.no_grad()
    def refine(self, basis: HatBasis | None = None, *, optimizer: torch.optim.Optimizer | None) -> None:
        """Move to a finer basis without changing the function. Any `AveragedModel` of the layer moves too.

        The parameters become new ones, so wrap the network in `DistributedDataParallel` again afterwards.

        Args:
            basis: One grown from `layer.basis`; by default every cell is halved.
            optimizer: The layer's optimiser, which goes on with its running averages carried over; or `None`.
        """
        old = self.basis.to(CPU)
        self.check_growth(optimizer)
        if basis is None:
            basis = old.with_axes({dim: axis.halved() for dim, axis in old.axes.items()})
        description = self._described(basis, self.units, self._description["output_range"], keeps_box=True)
        if not (new := basis_of(description)).contains(old):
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
        for follower in self._averaged_copies():
            if follower.basis.to(CPU) == old:
                follower.refine(new, optimizer=None)

    def check_growth(self, optimizer: torch.optim.Optimizer | None) -> None:
        if optimizer is not None:
            check_trains(optimizer, self.weight)
        if self.context_features and (self.outputs.is_grid or self._basis.smooth):
            raise UnsupportedError(
                "More knots would change the function for some contexts, since this layer's inputs are cubic or share "
                "a grid. Build it with more knots, or with smooth=False and units=16."
            )

    def freeze(self) -> nn.Module:
        """The present function as a small module that needs no solver and that `torch.export` takes."""
        basis = self.basis
        if not self.outputs.is_grid or self.context_features:
            frozen = ShapeConstrainedLayer.__new__(ShapeConstrainedLayer)
            nn.Module.__init__(frozen)  # Without the hooks of the layer.
            parts = {name: own for name, own in vars(self).items() if "hook" not in name}
            vars(frozen).update(copy.deepcopy(parts), _inputs_checked=True, _lineage=uuid.uuid4())
            for name, parameter in list(frozen.named_parameters()):
                delattr(frozen, name)
                frozen.register_buffer(name, parameter.detach())
            return frozen
        with CPU:
            raw = self.weight.detach().to(CPU, torch.float64)
            coefficients = self._built[0].each(lambda form, own: form.coefficients(own), raw).to(self.weight.device)
        limits, linear = [value_limits(shape) for shape in self._shapes], self.extrapolation == "linear"
        periods = [periods_of(basis, shape) for shape in self._distinct_shapes]
        if any(own != periods[0] for own in periods):
            raise UnsupportedError("freeze needs all outputs to have the same periodic inputs. Use a layer for each.")
        return Frozen(basis, coefficients, limits, linear, periods=periods[0])

    def extra_repr(self) -> str:
        pooled, conditioned = f", units={self.units}", f", context_features={self.context_features}"
        options = pooled * (self.units > 1) + conditioned * bool(self.context_features)
        return f"{self.in_features}, {self.out_features}, {list(self.constraints)}, {self._basis}{options}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    @property
    def _distinct_shapes(self) -> list[Constraints]:
        return [shape for place, shape in enumerate(self._shapes) if self._shapes.index(shape) == place]

    def _raw(self, context: Tensor | None) -> Tensor:
        """The parameters for each context, `S x out_features x size`."""
        if self.outputs.solves:
            self._follow_buffers()
        weight = self.weight.to(self._placement()[1])
        if self.context_weight is None:
            if context is not None:
                raise InputError("This layer takes no context. Build it with context_features=, or pass none.")
            return weight[None]
        _check_shape(context, "context", self.context_features)
        assert context is not None
        # With this gain, a step of Adam moves the function about equally far for a context of any size.
        rows, gain = (
            context.reshape(-1, self.context_features).to(weight.dtype),
            CONTEXT_GAIN * self.context_features**-0.5,
        )
        raw = torch.addmm(weight.flatten(), rows, self.context_weight.flatten(1).to(weight.dtype), alpha=gain)
        return raw.unflatten(1, weight.shape)

    def _paired(self, X: Tensor, context: Tensor | None, more: Sequence[int]) -> tuple[Tensor, Tensor | None, Any]:
        """The points as rows, the context that each takes, and the batch shape of both with `more`."""
        X = X.to(self._placement()[1])
        if context is None and not more:
            return X.reshape(-1, self.in_features), None, X.shape[:-1]
        own = () if context is None else context.shape[:-1]
        try:
            batch = torch.broadcast_shapes(X.shape[:-1], own, more)
        except RuntimeError as error:
            shapes = ", ".join(str(tuple(shape)) for shape in (X.shape[:-1], own, more) if shape)
            raise InputError(f"The batch shapes {shapes} do not broadcast. Pass a context for each point.") from error
        owners = None if context is None else torch.arange(math.prod(own), device=X.device).view(own).expand(batch)
        return X.expand(*batch, -1).reshape(-1, self.in_features), None if owners is None else owners.flatten(), batch

    def _check_first_batch(self, X: Tensor) -> None:
        """Unscaled inputs would be clipped without a trace. Looking waits for the device, so look once."""
        if len(X) < 16:
            return
        periodic = {dim for dims in self.outputs.periodic for dim in dims}
        dims, self._inputs_checked = list(self._knot_slices), True
        low, high = torch.stack([self.knot_values[own][[0, -1]] for own in self._knot_slices.values()], 1)
        try:
            shares = ((X[:, dims] < low) | (X[:, dims] > high)).double().mean(0).tolist()
        except RuntimeError:  # under a transform of torch.func, values cannot be read
            shares, self._inputs_checked = [], False
        for at in (at for at, share in enumerate(shares) if share > 0.5 and dims[at] not in periodic):
            message = f"Input {dims[at]} is mostly outside [{low[at]:g}, {high[at]:g}], where the layer is flat."
            warnings.warn(f"{message} Pass domain=, or scale the inputs.", MaxModWarning, stacklevel=5)
            break

    def _lay_out(
        self, even: Callable[[int], HatBasis], num_knots: int, block_size: int | None, units: int | None, ranges: Tensor
    ) -> None:
        """Take the basis and the units that were asked for, or else the first default that can keep the shape."""
        count, device = self.in_features, self.weight.device
        if block_size is not None or (units or 1) > 1:
            return self._adopt(
                self._described(even(1 if block_size is None else block_size), units or 1, ranges), device
            )
        is_narrow = num_knots**count <= ONE_GRID or count == 1
        choices = [(count, 1), (1, UNITS)] if is_narrow else [(1, UNITS), (1, 1)]
        first, *others = [choice for choice in choices if units in (None, choice[1])]
        try:
            return self._adopt(self._described(even(first[0]), first[1], ranges), device)
        except UnsupportedError as error:
            if not others:
                raise
            refusal = error
        try:
            self._adopt(self._described(even(others[0][0]), others[0][1], ranges), device)
        except UnsupportedError:
            raise refusal from None
        if not is_narrow:
            message = (
                f"The {count} inputs of this layer do not interact: it is a plain sum of curves, since a pool cannot "
                f"keep {refusal.__cause__ or 'to a solver'}. Pass block_size=, or fewer knots, to let some interact; "
                "or units=1 if a sum will do."
            )
            warnings.warn(message, MaxModWarning, stacklevel=3)

    def _described(self, basis: Any, units: int, ranges: Tensor, keeps_box: bool = False) -> Description:
        for shape in self._distinct_shapes:
            basis = completed(basis, along_each_input(shape) if units > 1 else shape)
        box, prior = knot_box(basis, self.in_features, ()), self._prior[0].state_dict(prefix="prior.")
        if not keeps_box or set(basis.axes) != set(self._basis.axes):
            prior["prior.domain"] = box.nan_to_num(posinf=1.0, neginf=0.0)
        return described(basis) | prior | {"output_range": ranges, "pooled": torch.tensor(units, device=CPU)}

    def _outputs_for(self, description: Description) -> tuple[Outputs, PriorKernel]:
        with torch.inference_mode(False), torch.no_grad(), CPU, _without_autocast(CPU):
            basis, units, prior = basis_of(description), int(description["pooled"]), copy.deepcopy(self._prior[0])
            prior.load_state_dict({name[6:]: own for name, own in description.items() if name.startswith("prior.")})
            entries = self.out_features * units * basis.size * (1 + self.context_features)
            _limits.check(entries, _limits.DRAWN_ENTRIES, "The number of parameters", "Use smaller blocks.")
            common = {"in_features": self.in_features, "units": units, "linear": self.extrapolation == "linear"}
            plans = blueprints(basis, self._shapes, description["output_range"], prior=prior, **common)
            return Outputs(plans, bool(self.context_features), self.solver), prior

    def _adopt(self, description: Description, device: torch.device) -> None:
        built, prior = self._outputs_for(description)
        self._built, self._prior = (built,), (prior,)  # These stay on the CPU in float64, and are no submodules.
        super()._adopt(description | prior.state_dict(prefix="prior."), device)
        with torch.inference_mode(False):
            self.prior = copy.deepcopy(prior).to(device)
            self._place(device, self._placement()[1])
            _resize(self.weight, (self.out_features, built.size))
            if self.context_weight is not None:
                _resize(self.context_weight, (self.context_features, self.out_features, built.size))
        ends = description["knot_layout"][:, 2].cumsum(0).tolist()
        rows = zip(description["knot_layout"].tolist(), ends, strict=True)
        self._knot_slices = {dim: slice(end - count, end) for (_, dim, count), end in rows}

    def _place(self, device: torch.device, dtype: torch.dtype) -> None:
        """Make the tables that a call uses. The copy shares its blueprints and its layouts, which never change."""
        shared = [part for form in self._built[0].forms for part in (form.plan, form.plan.basis)]
        self.outputs = copy.deepcopy(self._built[0], {id(part): part for part in shared}).to(device, dtype)

    def _placement(self) -> tuple[torch.device, torch.dtype]:
        return self.weight.device, torch.float64 if self.weight.dtype == torch.float64 else torch.float32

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
        description = self._described(basis_of(knots), int(own.get("pooled", 1)), ranges.double())
        prior = {name: value for name, value in own.items() if name.startswith("prior.")}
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

    def _averaged_copies(self) -> Iterator["ShapeConstrainedLayer"]:
        """An `AveragedModel` copies a network and then pairs their parameters by place, and gives no way to find it."""
        for holder in [own for own in gc.get_objects() if issubclass(type(own), AveragedModel)]:
            for module in holder.modules():
                if module is not self and getattr(module, "_lineage", None) == self._lineage:
                    yield module


def _check_shape(values: Any, name: str, width: int) -> None:
    if not isinstance(values, Tensor) or values.shape[-1:] != (width,):
        found = tuple(values.shape) if isinstance(values, Tensor) else None if values is None else type(values)
        raise InputError(f"{name} must be a tensor of shape ... x {width}, not {found}.")


def _without_autocast(device: torch.device) -> Any:
    is_on = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else contextlib.nullcontext()


def _resize(parameter: Tensor, shape: tuple[int, ...]) -> None:
    """In place, so that an optimiser that was made before a state dict is loaded still holds."""
    if parameter.shape != shape:
        blank, parameter.grad = parameter.new_zeros(shape), None
        # A graph that is still alive keeps an accumulator for the old shape. Only a change of type drops it.
        parameter.data = blank.float() if blank.dtype == torch.float64 else blank.double()
        parameter.data = blank

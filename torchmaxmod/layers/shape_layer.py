"""A trainable layer whose output always has the shape."""

import copy
import functools
import math
import uuid
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor, nn

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.arguments import as_count, as_domain, as_tensor, check_choice
from torchmaxmod.common.types import Numbers
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import with_periods
from torchmaxmod.constraints.shapes import monotone_sign, value_limits
from torchmaxmod.errors import InputError, MaxModWarning, UnsupportedError
from torchmaxmod.gp.prior import check_modules
from torchmaxmod.kernels.modules import AnovaKernel
from torchmaxmod.layers.arguments import even_basis, ranges_of, shapes_of
from torchmaxmod.layers.base import CPU, periods_of
from torchmaxmod.layers.frozen import Frozen
from torchmaxmod.layers.inverse import inverse
from torchmaxmod.layers.penalty import PriorKernel
from torchmaxmod.layers.projection import refusing_transforms
from torchmaxmod.layers.tabled import EXTRAPOLATIONS, Lineage, Tabled, without_autocast
from torchmaxmod.qp.solve import check_solver

# A step of Adam moves all weights of a context at once, so they count by this over the root of their number.
CONTEXT_GAIN = 1 / 3
FIRST_CONTEXT = 0.3  # the sd of the first weights of a context, so that gradients reach the network behind it


class ShapeConstrainedLayer(Tabled):
    """`... x in_features -> ... x out_features`, where each output has the shape whatever the parameters.

    A few inputs share one grid of knots. Many each get a curve, and the output pools several sums of those, so that all
    inputs interact. The parameters are free, and zeros give the flattest function that has the shape. Each call maps
    them onto the shape: in closed form, or for some shapes by a much slower QP. The layer computes in the float type of
    `weight`, float32 at least, and the shape holds up to the rounding of that type.

    Args:
        in_features: The number of inputs.
        out_features: The number of outputs.
        constraints: The shape of every output, or a list of constraints for each.
        domain: `2 x in_features` limits of the inputs, or `{input: (low, high)}`; by default the unit cube.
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
            bound. As in `domain`, the two may be a list of lows and a list of highs.
            By default it is that of a two-sided `Bounded`, or else -1 to 1.
        covar_module: The kernel of `penalty`, in units of half the `output_range`. It is copied, and not trained.
        extrapolation: Outside the domain, `"flat"`; or `"linear"`, which there keeps neither bounds nor, on a grid,
            the shape along the other inputs.
        solver: `"auto"`; or `"daqp"` or `"qpth"` to use the QP with that back end for any constraints.
        seed: Of the first slopes. The global generator is not used.
        device: Of the parameters.
        dtype: Of the parameters.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        constraints: Sequence[ShapeConstraint] | Sequence[Sequence[ShapeConstraint]] = (),
        *,
        domain: Numbers | Mapping[int, tuple[float, float]] | None = None,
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
        check_choice(extrapolation, "extrapolation", EXTRAPOLATIONS)
        check_solver(solver)
        self._extrapolation, self.solver, self.seed = extrapolation, solver, int(seed)
        self._shapes, self._inputs_checked = shapes_of(constraints, out_features), False
        self._lineage = Lineage([uuid.uuid4()])
        self.weight = nn.Parameter(torch.empty(out_features, 0, device=device, dtype=dtype))
        self.context_weight = nn.Parameter(self.weight.new_empty(context_features, 0, 0)) if context_features else None
        if basis is not None and (domain is not None or block_size is not None or smooth):
            raise InputError(
                "basis sets the domain, the blocks and what is cubic. Pass basis alone, or the other options alone."
            )
        with CPU:
            kernel = AnovaKernel(in_features) if covar_module is None else covar_module
            self._prior = (PriorKernel(kernel, torch.zeros(2, in_features, dtype=torch.float64)),)
            check_modules(self._prior[0].kernel, None, torch.full((in_features,), 0.5, dtype=torch.float64))
            ranges = ranges_of(output_range, self._shapes)
            if basis is not None:
                self._adopt(self._described(basis, units or 1, ranges), self.weight.device)
            else:
                box = _box({} if domain is None else domain, in_features)
                box = with_periods(box.cpu(), sum(self._distinct_shapes, ()))
                self._lay_out(
                    functools.partial(even_basis, box, as_count(num_knots, "num_knots", 2), smooth=smooth),
                    num_knots,
                    block_size,
                    units,
                    ranges,
                )
        self._set_first_parameters()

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
        if model.solution().mapped is not None:
            raise UnsupportedError(
                "This fit gets its shape from a map on its values, which a layer's weights cannot hold. Use "
                'model.freeze(), or fit it with structure="blocks".'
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
        if self._tables_on != self.weight.device:
            self._follow_weight()
        if not (torch.compiler.is_compiling() or self._inputs_checked or self.extrapolation == "linear"):
            self._check_first_batch(X.detach().reshape(-1, self.in_features))
        with without_autocast(X.device):  # Half precision would round the shape away.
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
        with without_autocast(self.weight.device):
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
        with without_autocast(self.weight.device):
            raw = self._raw(context)
            return (self.outputs.penalty(raw) / raw.shape[0]).to(raw.dtype)

    def reset_parameters(self) -> None:
        """Start again on the present knots, from gentle slopes that the `seed` sets."""
        is_partly_made = self._tables_on is None
        self._adopt(self._description, self.weight.device)  # After `to_empty` the buffers hold nothing either.
        self._set_first_parameters()
        if is_partly_made:
            self._tables_on = None

    @torch.no_grad()
    def _set_first_parameters(self) -> None:
        with CPU:
            generator, blank = torch.Generator().manual_seed(self.seed), torch.zeros(self.out_features, 0)
            first = self._built[0].each(lambda form, own: form.first_parameters(len(own), generator), blank)
            self.weight.copy_(first)
            if self.context_weight is not None:
                self.context_weight.copy_(FIRST_CONTEXT * torch.randn(self.context_weight.shape, generator=generator))

    def freeze(self) -> nn.Module:
        """The present function as a small module that needs no solver and that `torch.export` takes."""
        basis = self.basis
        if not self.outputs.is_grid or self.context_features:
            frozen = ShapeConstrainedLayer.__new__(ShapeConstrainedLayer)
            nn.Module.__init__(frozen)  # Without the hooks of the layer.
            parts = {name: own for name, own in self.__getstate__().items() if "hook" not in name}
            vars(frozen).update(copy.deepcopy(parts), _inputs_checked=True, _lineage=Lineage([uuid.uuid4()]))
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

    def _raw(self, context: Tensor | None) -> Tensor:
        """The parameters for each context, `S x out_features x size`."""
        if self.outputs.solves:  # The QP goes by the knots themselves, and not by tables.
            with refusing_transforms():
                self._follow_buffers()
        weight = self.weight.to(self._placement()[1])
        if self.context_weight is None:
            if context is not None:
                raise InputError("This layer takes no context. Build it with context_features=, or pass none.")
            return weight[None]
        _check_shape(context, "context", self.context_features)
        assert context is not None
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


def _box(domain: Numbers | Mapping[int, tuple[float, float]], count: int) -> Tensor:
    """An input that a dictionary leaves out runs from 0 to 1."""
    if not isinstance(domain, Mapping):
        return as_domain(domain, count, CPU)
    for dim in domain.keys() - range(count):
        raise InputError(f"domain names input {dim!r}, but a layer's inputs are 0 to {count - 1}.")
    return as_domain(as_tensor([domain.get(dim, (0, 1)) for dim in range(count)], "domain").t(), count, CPU)


def _check_shape(values: Any, name: str, width: int) -> None:
    if not isinstance(values, Tensor) or values.shape[-1:] != (width,):
        found = tuple(values.shape) if isinstance(values, Tensor) else None if values is None else type(values)
        raise InputError(f"{name} must be a tensor of shape ... x {width}, not {found}.")

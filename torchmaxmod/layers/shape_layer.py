"""A trainable layer whose output always has the shape."""

import copy
import math
import warnings
from collections.abc import Sequence
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor, nn

from torchmaxmod import _limits
from torchmaxmod._cache import Cache
from torchmaxmod._inputs import as_count, as_domain, check_choice
from torchmaxmod._modules import clip
from torchmaxmod._types import Numbers
from torchmaxmod.basis import evaluation, functions
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.basis.state import read_basis
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import as_constraints, with_periods
from torchmaxmod.constraints.landmarks import wrapped
from torchmaxmod.constraints.shapes import Bounded, Derivative, Slope, value_limits
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import InputError, MaxModWarning, UnsupportedError
from torchmaxmod.kernels.modules import AnovaKernel
from torchmaxmod.layers.base import BasisModule, knot_box
from torchmaxmod.layers.construction import Construction
from torchmaxmod.layers.frozen import Frozen
from torchmaxmod.layers.optimiser_state import replace_parameter
from torchmaxmod.layers.penalty import PriorPenalty
from torchmaxmod.layers.projection import by_projection
from torchmaxmod.posterior.prior import check_modules
from torchmaxmod.qp.solve import check_solver

TYPES = (torch.float32, torch.float64)
BEND = 0.2  # the first curvature, beside slopes of up to 1
ONE_GRID = 1_024  # by default, more knots than this are split into a block for each input


class ShapeConstrainedLayer(BasisModule):
    """`... x in_features -> ... x out_features`, where each output has the shape whatever the parameters.

    The parameter `weight` is free, and each call maps it to feasible coefficients on a hat basis: in closed
    form for monotonicity, slopes, curvature and bounds, and by a much slower QP for the rest. It computes in the
    float type of `weight`, float32 at least, and the shape holds up to the rounding of that type.

    Args:
        in_features: The number of inputs.
        out_features: The number of outputs.
        constraints: The shape of every output.
        domain: `2 x in_features` limits of the inputs; by default the unit cube.
        num_knots: Even knots for each input.
        block_size: How many neighbouring inputs share a grid; the grids are summed. By default all, if
            that makes at most 1,024 knots, and otherwise one.
        smooth: Whether the inputs are cubic, so that slopes are continuous.
        basis: Any basis, in place of the four options above.
        covar_module: The kernel of `penalty`. It is copied, and not trained.
        extrapolation: Outside the domain, `"flat"` or `"linear"`.
        solver: `"auto"`; or `"daqp"` or `"qpth"` to use the QP with that back end for any constraints.
        seed: Of the first slopes. The global generator is not used.
        device: Of the parameters.
        dtype: Of the parameters.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        constraints: Sequence[ShapeConstraint] = (),
        *,
        domain: Numbers | None = None,
        num_knots: int = 5,
        block_size: int | None = None,
        smooth: bool = False,
        basis: HatBasis | None = None,
        covar_module: gpytorch.kernels.Kernel | None = None,
        extrapolation: str = "flat",
        solver: str = "auto",
        seed: int = 0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        as_count(in_features, "in_features")
        as_count(out_features, "out_features")
        check_choice(extrapolation, "extrapolation", ("flat", "linear"))
        check_solver(solver)
        device = torch.empty(0, device=device).device
        if basis is None:
            box = as_domain(
                [[0.0] * in_features, [1.0] * in_features] if domain is None else domain, in_features, device
            )
            basis = _even_basis(with_periods(box, as_constraints(constraints)), num_knots, block_size, smooth)
        elif domain is not None or block_size is not None or smooth:
            raise InputError(
                "basis sets the domain, the blocks and what is cubic. Pass basis alone, or the other options alone."
            )
        super().__init__(basis.to(device) if isinstance(basis, HatBasis) else basis, constraints)
        self.in_features, self.out_features, self._inputs_checked = in_features, out_features, False
        self.extrapolation, self.solver, self._cache = extrapolation, solver, Cache()
        box = knot_box(self.basis, in_features, self.constraints).nan_to_num(posinf=1.0, neginf=0.0)
        with torch.device(device):
            self.prior = PriorPenalty(
                AnovaKernel(in_features) if covar_module is None else copy.deepcopy(covar_module), box
            )
        check_modules(self.prior.kernel, None, torch.full_like(box[0], 0.5))
        self._prepare()
        start = self._parameters_for(self._nearby(self._first_coefficients(int(seed))))
        self.weight = nn.Parameter(start.to(dtype or torch.get_default_dtype()))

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
        layer = cls(
            model.domain.shape[1],
            1,
            model.shape_constraints,
            basis=model.basis,
            covar_module=model.covar_module,
            extrapolation="linear" if model.extrapolation == "linear" else "flat",
            solver=solver,
            device=model.domain.device,
            dtype=dtype,
        )
        with torch.no_grad():
            layer.weight.copy_(layer._parameters_for(model.coefficients[None]))  # noqa: SLF001 - its own class
        layer.prior.domain = model.domain.clone()
        layer.prior.level.fill_(model.problem.loc)
        layer.prior.scale.fill_(model.problem.scale)
        return layer

    @property  # type: ignore[misc]
    def basis(self) -> HatBasis:
        """The knots. `refine` changes them."""
        return self._basis

    @property
    def coefficients(self) -> Tensor:
        """The feasible coefficients, `out_features x basis.size`."""
        return self._feasible(self.weight).to(self.weight.dtype)

    def forward(self, X: Tensor) -> Tensor:
        """The outputs, in the float type of the parameters, under autocast too."""
        if not isinstance(X, Tensor) or X.shape[-1:] != (self.in_features,):
            found = X.shape if isinstance(X, Tensor) else type(X)
            raise InputError(f"X must be a tensor of shape ... x {self.in_features}, not {found}.")
        X, linear = wrapped(X, self.periods), self.extrapolation == "linear"
        if not (torch.compiler.is_compiling() or self._inputs_checked or linear):
            self._check_first_batch(X.reshape(-1, self.in_features))
        with torch.autocast(X.device.type, enabled=False):  # half precision would round the shape away
            table = self._feasible(self.weight).mT
            values = evaluation.gathered(
                table, self._lookups[table.dtype](X.reshape(-1, self.in_features).to(table.dtype), linear)
            )
        values = values if linear or self._limits == (-math.inf, math.inf) else clip(values, *self._limits)
        return values.reshape(*X.shape[:-1], self.out_features).to(self.weight.dtype)

    def penalty(self) -> Tensor:
        """The negative log density of the GP prior, up to a constant, summed over the outputs.

        Add `noise * layer.penalty()` to half the sum of squared errors, and the optimum is the GP's MAP.
        """
        return self.prior(self.basis, self.coefficients)

    @torch.no_grad()
    def refine(self, basis: HatBasis | None = None, *, optimizer: torch.optim.Optimizer | None) -> None:
        """Move to a finer basis without changing the function.

        `weight` becomes a new parameter, so wrap the network in `DistributedDataParallel` again afterwards.

        Args:
            basis: One grown from `layer.basis`; by default every cell is halved.
            optimizer: The layer's optimiser, which goes on with its running averages carried over; or `None`.
        """
        old = self.basis
        if basis is None:
            halved = {dim: axis.halved().knots for dim, axis in old.axes.items()}
            basis = HatBasis([{dim: halved[dim] for dim in block} for block in old.blocks], smooth=old.smooth)
            basis = basis.with_gridless(old.gridless)
        new = self._completed(basis).to(self._device)
        box = knot_box(new, self.in_features, self.constraints).nan_to_num(posinf=1.0, neginf=0.0)
        values, route = old.refine(self._feasible(self.weight.double()), new), self._route(new)
        raw = values if route is None else route.inverse(values)
        weight = nn.Parameter(raw.to(self.weight.dtype), self.weight.requires_grad)
        if optimizer is not None:
            replace_parameter(optimizer, self.weight, weight, old, new)
        self.weight, self.prior.domain = weight, box
        self._set_basis(new)

    def freeze(self) -> nn.Module:
        """The present function as a small module that needs no solver and that `torch.export` takes."""
        coefficients = self._feasible(self.weight.detach().double())
        limits, linear = value_limits(self.constraints), self.extrapolation == "linear"
        return Frozen(self.basis, coefficients, limits, linear, periods=self.periods)

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, {list(self.constraints)}, {self.basis}"

    def _check_first_batch(self, X: Tensor) -> None:
        """Unscaled inputs would be clipped without a trace. Looking waits for the device, so look once."""
        if len(X) < 16:
            return
        dims, self._inputs_checked = list(self.basis.active_dims), True
        low, high = torch.stack([knots[[0, -1]] for knots in self.basis.knots.values()], 1)
        try:
            shares = ((X[:, dims] < low) | (X[:, dims] > high)).double().mean(0).tolist()
        except RuntimeError:  # under a transform of torch.func, values cannot be read
            shares, self._inputs_checked = [0.0], False
        if max(shares) > 0.5:
            at = shares.index(max(shares))
            message = f"Input {dims[at]} is mostly outside [{low[at]:g}, {high[at]:g}], where the layer is flat."
            warnings.warn(f"{message} Pass domain=, or scale the inputs.", MaxModWarning, stacklevel=5)

    def _route(self, basis: HatBasis) -> Construction | None:
        """The closed form on `basis`, unless it takes the QP."""
        return Construction.of(basis, self.constraints) if self.solver == "auto" or not self.constraints else None

    def _prepare(self) -> None:
        """Make the tables for both float types now, so that a call builds nothing and can be traced."""
        self._limits = value_limits(self.constraints)
        with torch.inference_mode(False):
            route = self._route(self.basis)
            self._routes = {} if route is None else {dtype: route.to(dtype) for dtype in TYPES}
            self._lookups = {dtype: self.basis.lookup().copied(dtype) for dtype in TYPES}

    def _feasible(self, raw: Tensor) -> Tensor:
        """The coefficients for the parameters `raw`."""
        raw = raw if raw.dtype in TYPES else raw.float()
        if not self.constraints and (self.basis.gridless or not self.basis.curved):
            return raw
        return self._routes[raw.dtype](raw) if self._routes else self._projected(raw.double()).to(raw.dtype)

    def _parameters_for(self, coefficients: Tensor) -> Tensor:
        return self._routes[torch.float64].inverse(coefficients) if self._routes else coefficients

    def _nearby(self, coefficients: Tensor) -> Tensor:
        """Feasible coefficients near any. It is also how format 1 read its `weight`."""
        plain = all(
            isinstance(c, Bounded) or (isinstance(c, Derivative) and not (isinstance(c, Slope) or c.on))
            for c in self.constraints
        )
        route = Construction.of(self.basis, self.constraints, increments=False) if plain and self._routes else None
        return self._projected(coefficients) if route is None else route(route.inverse(coefficients))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        name, loaded = prefix + "weight", dict(state)
        if name in state and prefix + "knot_smooth" not in state:  # in format 1 the parameters were values
            if (basis := read_basis(dict(state), prefix, [])) is not None:
                self._set_basis(self._completed(basis).to(self._device))
            if state[name].shape == self.weight.shape:
                values = self._nearby(state[name].detach().to(self._device, torch.float64))
                loaded[name] = self._parameters_for(values).to(state[name].dtype)
        super()._load_from_state_dict(loaded, prefix, *rest)

    @torch.compiler.disable
    def _projected(self, raw: Tensor) -> Tensor:
        if not raw.isfinite().all():
            raise InputError(
                "The layer's weight holds NaN or inf. Check the inputs and the loss, or lower the learning rate."
            )
        kept = self._cache.entries([self.basis, raw.device, self.solver])
        if "system" not in kept:
            with torch.inference_mode(False):
                kept["system"] = InequalitySystem(self.basis, self.constraints, raw.device)
        last, projected = kept.get("last", (None, None))
        if not (raw.requires_grad and torch.is_grad_enabled()) and last is not None and torch.equal(last, raw):
            return projected.clone()
        projected = by_projection(raw, kept["system"], self.solver, projected)
        kept["last"] = raw.detach().clone(), projected.detach().clone()
        return projected

    def _first_coefficients(self, seed: int) -> Tensor:
        """Random gentle slopes of the right signs, so that gradients reach the layers before."""
        basis, device = self.basis, self._device
        _limits.check(
            self.out_features * basis.size,
            _limits.DRAWN_ENTRIES,
            "The number of outputs times knots",
            "Use smaller blocks.",
        )
        lower, upper = value_limits(self.constraints)
        reach = min(1.0, (upper - lower) / 2)
        level = min(max(0.0, lower + reach), upper - reach)
        generator = torch.Generator(device).manual_seed(seed)
        slopes = torch.rand(
            self.in_features, self.out_features, 1, generator=generator, dtype=torch.float64, device=device
        )
        lines = []
        for dim, knots in basis.knots.items():
            signs = [
                1 if c.limits[0] >= 0 else -1 if c.limits[1] <= 0 else 0
                for c in self.constraints
                if isinstance(c, Derivative) and c.order == 1 and c.covers(dim)
            ]
            slope = signs[0] * (1 + slopes[dim]) / 2 if signs and signs[0] else 2 * slopes[dim] - 1
            place = (knots - knots[0]) / (knots[-1] - knots[0]) - 0.5
            # A slight bend the right way, since a kink of exactly 0 has no gradient.
            bend = sum(
                1 if c.limits[0] >= 0 else -1
                for c in self.constraints
                if isinstance(c, Derivative) and c.order == 2 and c.covers(dim) and not c.on
            )
            lines.append((slope * place + BEND * bend * place.square()) * reach / len(basis.knots))
        apart = Layout([[dim] for dim in basis.knots], basis.axes)
        return functions.transfer(apart, torch.cat(lines, 1), basis) + functions.constant(
            basis, slopes.new_tensor(level)
        )

    def _set_basis(self, basis: HatBasis) -> None:
        knot_box(basis, self.in_features, self.constraints)
        if basis.size != self.weight.shape[1]:  # the same parameter, so an optimiser made before loading holds
            blank, self.weight.grad = self.weight.new_zeros(self.out_features, basis.size), None
            # A graph that is still alive keeps an accumulator for the old shape. Only a change of type drops it.
            self.weight.data = blank.float() if blank.dtype == torch.float64 else blank.double()
            self.weight.data = blank
        super()._set_basis(basis)
        self._prepare()


def _even_basis(box: Tensor, num_knots: int, block_size: int | None, smooth: bool) -> HatBasis:
    count, device = box.shape[1], box.device
    as_count(num_knots, "num_knots", 2)
    block_size = (count if num_knots**count <= ONE_GRID else 1) if block_size is None else block_size
    as_count(block_size, "block_size")
    knots = [torch.linspace(a, b, num_knots, dtype=torch.float64, device=device) for a, b in box.mT.tolist()]
    starts = range(0, count, block_size)
    return HatBasis(
        [{dim: knots[dim] for dim in range(at, min(at + block_size, count))} for at in starts],
        smooth=range(count * bool(smooth)),
    )

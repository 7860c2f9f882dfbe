"""The MAP as a differentiable layer."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor

from torchmaxmod.basis import functions
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.arguments import as_tensor, check_finite
from torchmaxmod.common.modules import clip, device_only
from torchmaxmod.common.types import Numbers, Table
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import Constraints, as_constraints
from torchmaxmod.constraints.landmarks import wrapped
from torchmaxmod.constraints.shapes import value_limits
from torchmaxmod.constraints.system import ROUNDING, InequalitySystem
from torchmaxmod.errors import InfeasibleError, InputError
from torchmaxmod.gp.conditioning import condition
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.mode import find_mode
from torchmaxmod.gp.noise import GIVEN_FLOOR, LearntNoise
from torchmaxmod.gp.prior import build_prior, check_modules
from torchmaxmod.gp.turns import turned
from torchmaxmod.kernels.modules import AnovaKernel
from torchmaxmod.layers.base import CPU, BasisModule, Description, basis_of, completed, described, knot_box, periods_of
from torchmaxmod.qp.solve import check_solver

BATCHED_KNOTS = 512  # past this, a batch of dense matrices costs more than a loop saves
FIRST_NOISE = 1e-2  # in the kernel's unit, unless another is given
NO_NOISE = 1e-100  # stands for a variance of 0, which has no logarithm


class MAPLayer(BasisModule):
    """The constrained MAP of a GP, as a differentiable function of its training data.

    Gradients reach the targets, the training inputs, the query points, the kernel's parameters and the
    noise. The layer computes in float64 and answers in the float type of `X`. By default the fit is the same in any
    unit of y and at any level. Points outside the knots count as the nearest point within them.

    Args:
        basis: The knots. A grown basis can be assigned to `layer.basis` later.
        constraints: The shape.
        covar_module: A GPyTorch kernel. It sees all inputs, each scaled so that its knots span 0 to 1.
        solver: `"daqp"`, `"qpth"`, or `"auto"` for qpth on an accelerator only.
        noise: The first value of the trainable noise variance, `layer.noise`, in the units of y².
        standardize: Whether the kernel describes each set of targets less their mean, over their sd. Otherwise it
            describes y itself, with a mean of zero. By default only the default kernel is standardised.
    """

    is_standardized: Tensor
    noise_is_given: Tensor

    def __init__(
        self,
        basis: HatBasis,
        constraints: Sequence[ShapeConstraint],
        covar_module: gpytorch.kernels.Kernel | None = None,
        *,
        solver: str = "auto",
        noise: float | None = None,
        standardize: bool | None = None,
    ) -> None:
        check_solver(solver)
        super().__init__()
        self._shape, self.solver = as_constraints(constraints), solver
        description, device = self._described(basis), next(iter(basis.knots.values())).device
        self._adopt(description, device)
        standardize = covar_module is None if standardize is None else bool(standardize)
        with torch.device(device):
            self.covar_module = AnovaKernel(basis.active_dims[-1] + 1) if covar_module is None else covar_module
            self.noise_model = LearntNoise(torch.ones((), dtype=torch.float64))
            # As floats, since an average of models cannot take booleans.
            self.register_buffer("is_standardized", torch.tensor(float(standardize), dtype=torch.float64))
            self.register_buffer("noise_is_given", torch.zeros((), dtype=torch.float64))
        self.to(device=device, dtype=torch.float64)
        self.noise_model.noise = FIRST_NOISE
        if noise is not None:
            self.noise = noise

    @property
    def constraints(self) -> Constraints:
        """The shape."""
        return self._shape

    @property
    def basis(self) -> HatBasis:
        """The knots; they can be assigned."""
        return super().basis

    @basis.setter
    def basis(self, basis: HatBasis) -> None:
        self._adopt(self._described(basis), self.knot_values.device)

    @property
    def noise(self) -> Tensor:
        """The noise variance. One that was given or assigned is in the units of y², and else in the kernel's."""
        return self.noise_model.noise[0]

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        self.noise_model.noise = value  # This refuses a bad one.
        # It becomes the unit, since the floor of a learnt noise is relative to that.
        self.noise_model.unit.fill_(max(float(torch.as_tensor(value, dtype=torch.float64).detach()), NO_NOISE))
        self.noise_model.noise = self.noise_model.unit
        self.noise_is_given.fill_(True)

    def forward(self, train_X: Table, train_Y: Numbers, X: Table, *, train_Yvar: Numbers | None = None) -> Tensor:
        """The MAP at `X`. Batch shapes broadcast.

        Args:
            train_X: `... x n x D`.
            train_Y: `... x n`, or `... x n x 1`.
            X: `... x q x D`.
            train_Yvar: Known noise variances that broadcast to `train_Y`, in place of `layer.noise`.
                Zeros are interpolated to `1e-4` sd(y), or else an error is raised.

        Returns:
            `... x q`.
        """
        rows, y, variances, points = self._checked(train_X, train_Y, train_Yvar, X)
        periods = periods_of(self.basis, self.constraints)
        rows, points = wrapped(rows, periods), wrapped(points, periods)
        coefficients = self._coefficients(rows, y, variances)
        return clip(self._at(coefficients, points), *value_limits(self.constraints)).to(points.dtype)

    def _described(self, basis: HatBasis) -> Description:
        basis = completed(basis, self._shape)
        with CPU:
            InequalitySystem(basis, self._shape, CPU)  # raises for a malformed constraint
        return described(basis)

    def _stored(self, state: dict[str, Any], prefix: str) -> Description | None:
        found = super()._stored(state, prefix)
        return found and self._described(basis_of(found))

    def _at(self, coefficients: Tensor, X: Tensor) -> Tensor:
        index, weight = self._basis.lookup()(X.double().reshape(-1, X.shape[-1]))
        weight = weight.unflatten(0, X.shape[:-1])
        if index is None:
            return (weight @ coefficients[..., None])[..., 0]
        batch = torch.broadcast_shapes(coefficients.shape[:-1], X.shape[:-2])
        gathered = coefficients.expand(*batch, -1).gather(-1, index.view(weight.shape).flatten(-2).expand(*batch, -1))
        return (gathered.unflatten(-1, weight.shape[-2:]) * weight).sum(-1)

    @torch.compiler.disable
    def _coefficients(self, X: Tensor, y: Tensor, variances: Tensor | None) -> Tensor:
        box = knot_box(self._basis, X.shape[-1], self.constraints).nan_to_num(posinf=1.0, neginf=0.0)
        check_modules(self.covar_module, None, torch.full_like(box[0], 0.5))
        prior = build_prior(self._basis, box, self.covar_module, None)
        # The QP has one level and one unit for the whole batch. They only save digits, and so need no gradient.
        means, units = self._moments(y)
        loc, scale = float(means.detach().mean()), float(units.detach().min().sqrt())
        spread = float(_variance(y.detach()).min().sqrt()) / scale
        system = InequalitySystem(self._basis, self.constraints, X.device, loc, scale, spread=min(spread, 1.0))
        one = functions.constant(self._basis, y.new_ones(()))

        def solve(X: Tensor, y: Tensor, variances: Tensor | None) -> Tensor:
            # Only the ratio of the noise to the kernel moves the MAP, so each set's unit goes into its weights.
            (mean, unit), own = self._moments(y), _variance(y)
            if variances is None:
                noise, weights = self.noise, unit.where(self.noise_is_given.bool(), 1.0).expand_as(y)
            else:
                noise, weights = y.new_ones(()), unit / variances.maximum(GIVEN_FLOOR * own)
            data = Data(X, (y - loc) / scale, weights.clamp_max(noise * unit / own / GIVEN_FLOOR))
            gaussian = condition(dataclasses.replace(prior, level=(mean - loc) / scale * one), data, noise)
            found = find_mode(gaussian, turned(gaussian, system, self.solver), self.solver).coefficients
            found = scale * found + loc * one
            if variances is not None and ((self._at(found, X) - y).abs() > 1e-4 * own.sqrt())[variances == 0].any():
                raise InfeasibleError(
                    "The shape or the knots do not allow the exact observations. Allow noise, or use more knots."
                )
            return found

        if y.ndim == 1 or (self._basis.size <= BATCHED_KNOTS and not system.turns):
            return solve(X, y, variances)
        each = X.expand(*y.shape, -1).flatten(0, -3), y.flatten(0, -2)
        each_noise = [None] * len(each[1]) if variances is None else variances.flatten(0, -2)
        return torch.stack([solve(*data) for data in zip(*each, each_noise, strict=True)]).unflatten(0, y.shape[:-1])

    def _moments(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The prior's mean, and the variance that the kernel is in units of, for each set of targets: `... x 1`."""
        is_on = self.is_standardized.bool()
        return y.mean(-1, keepdim=True).where(is_on, 0.0), _variance(y).where(is_on, 1.0)

    @torch.compiler.disable
    def _checked(
        self, train_X: Table, train_Y: Numbers, train_Yvar: Numbers | None, X: Table
    ) -> tuple[Tensor, Tensor, Tensor | None, Tensor]:
        device = self.noise_model.unit.device
        train_X, X = as_tensor(train_X, "train_X", device).double(), as_tensor(X, "X", device)
        if train_X.ndim < 2 or X.ndim < 2 or X.shape[-1] != train_X.shape[-1] or not train_X.numel():
            raise InputError(
                f"train_X must be ... x n x D with n >= 1, and X ... x q x D, not {tuple(train_X.shape)} "
                f"and {tuple(X.shape)}."
            )
        count = train_X.shape[-2]

        def column(value: Numbers, name: str) -> Tensor:
            values = as_tensor(value, name, device).double()
            ends_in_one = values.shape[-2:] == (count, 1) and (count > 1 or values.ndim == train_X.ndim)
            values = values[..., 0] if ends_in_one else values
            check_finite(values, name, values.ndim)
            return values

        y, variances = (column(train_Y, "train_Y"), None if train_Yvar is None else column(train_Yvar, "train_Yvar"))
        check_finite(train_X, "train_X", train_X.ndim - 1)
        check_finite(X, "X", X.ndim - 1)
        if y.shape[-1:] != (count,):
            raise InputError(f"train_Y must be ... x {count}, a value for each row of train_X, not {tuple(y.shape)}.")
        if variances is not None and (variances < 0).any():
            raise InputError("train_Yvar has a negative value. Pass variances.")
        try:
            shape = torch.broadcast_shapes(train_X.shape[:-1], y.shape, () if variances is None else variances.shape)
            torch.broadcast_shapes(shape[:-1], X.shape[:-2])
        except RuntimeError as error:
            raise InputError(
                f"The batch shapes of train_X, train_Y, train_Yvar and X must broadcast: {error}"
            ) from error
        return train_X, y.expand(shape), None if variances is None else variances.expand(shape), X

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(device_only(fn), recurse)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        if prefix + "noise_model.raw_noise" in state:  # Up to file format 7, kernel and noise were in the units of y.
            first = {"is_standardized": False, "noise_is_given": True}
            state = {prefix + name: self.is_standardized.new_tensor(value) for name, value in first.items()} | state
        super()._load_from_state_dict(state, prefix, *rest)


def _variance(y: Tensor) -> Tensor:
    """Of each set of targets, `... x 1`. Where they are equal but for rounding, their square stands in, or else 1."""
    variance, square = y.var(-1, correction=0, keepdim=True), y.square().mean(-1, keepdim=True)
    return variance.where(variance > ROUNDING**2 * square, square.where(square > 0, 1.0))

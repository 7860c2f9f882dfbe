"""The MAP as a differentiable layer."""

from collections.abc import Callable, Sequence
from typing import Self

import gpytorch
import torch
from torch import Tensor

from torchmaxmod._inputs import as_tensor, check_finite
from torchmaxmod._modules import clip, device_only
from torchmaxmod._types import Numbers, Table
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.landmarks import wrapped
from torchmaxmod.constraints.shapes import value_limits
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import InfeasibleError, InputError
from torchmaxmod.hyperparameters.noise import GIVEN_FLOOR, LearntNoise
from torchmaxmod.kernels.modules import AnovaKernel
from torchmaxmod.layers.base import BasisModule, knot_box
from torchmaxmod.posterior.conditioning import condition
from torchmaxmod.posterior.data import Data
from torchmaxmod.posterior.mode import find_mode
from torchmaxmod.posterior.prior import build_prior, check_modules
from torchmaxmod.posterior.turns import turned
from torchmaxmod.qp.solve import check_solver

BATCHED_KNOTS = 512  # past this, a batch of dense matrices costs more than a loop saves


class MAPLayer(BasisModule):
    """The constrained MAP of a zero-mean GP, as a differentiable function of its training data.

    Gradients reach the targets, the training inputs, the query points, the kernel's parameters and the
    noise. The layer computes in float64 and answers in the float type of `X`. Targets are not
    standardised, and points outside the knots count as the nearest point within them.

    Args:
        basis: The knots. A grown basis can be assigned to `layer.basis` later.
        constraints: The shape.
        covar_module: A GPyTorch kernel. It sees all inputs, each scaled so that its knots span 0 to 1.
        solver: `"daqp"`, `"qpth"`, or `"auto"` for qpth on an accelerator only.
        noise: The first value of the trainable noise variance, `layer.noise`.
    """

    def __init__(
        self,
        basis: HatBasis,
        constraints: Sequence[ShapeConstraint],
        covar_module: gpytorch.kernels.Kernel | None = None,
        *,
        solver: str = "auto",
        noise: float = 1e-2,
    ) -> None:
        check_solver(solver)
        super().__init__(basis, constraints)
        self.solver, device = solver, next(iter(self.basis.knots.values())).device
        with torch.device(device):
            self.covar_module = AnovaKernel(basis.active_dims[-1] + 1) if covar_module is None else covar_module
            self.noise_model = LearntNoise(torch.ones((), dtype=torch.float64))
        self.to(device=device, dtype=torch.float64)
        self.noise = noise

    @property
    def noise(self) -> Tensor:
        """The noise variance, in the units of y²; it can be assigned."""
        return self.noise_model.noise[0]

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        self.noise_model.noise = value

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
        rows, points = wrapped(rows, self.periods), wrapped(points, self.periods)
        coefficients = self._coefficients(rows, y, variances)
        return clip(self._at(coefficients, points), *value_limits(self.constraints)).to(points.dtype)

    def _at(self, coefficients: Tensor, X: Tensor) -> Tensor:
        index, weight = self.basis.lookup()(X.double().reshape(-1, X.shape[-1]))
        weight = weight.unflatten(0, X.shape[:-1])
        if index is None:
            return (weight @ coefficients[..., None])[..., 0]
        batch = torch.broadcast_shapes(coefficients.shape[:-1], X.shape[:-2])
        gathered = coefficients.expand(*batch, -1).gather(-1, index.view(weight.shape).flatten(-2).expand(*batch, -1))
        return (gathered.unflatten(-1, weight.shape[-2:]) * weight).sum(-1)

    @torch.compiler.disable
    def _coefficients(self, X: Tensor, y: Tensor, variances: Tensor | None) -> Tensor:
        box = knot_box(self.basis, X.shape[-1], self.constraints).nan_to_num(posinf=1.0, neginf=0.0)
        check_modules(self.covar_module, None, torch.full_like(box[0], 0.5))
        prior = build_prior(self.basis, box, self.covar_module, None)
        spread = float(y.detach().std(-1, correction=0).min()) or float(y.detach().abs().max()) or 1.0
        system = InequalitySystem(self.basis, self.constraints, X.device, spread=min(spread, 1.0))
        noise = self.noise if variances is None else y.new_ones(())

        def solve(X: Tensor, y: Tensor, variances: Tensor | None) -> Tensor:
            data = Data(X, y, None if variances is None else variances.clamp_min(GIVEN_FLOOR * spread**2).reciprocal())
            gaussian = condition(prior, data, noise)
            coefficients = find_mode(gaussian, turned(gaussian, system, self.solver), self.solver).coefficients
            if variances is not None and ((self._at(coefficients, X) - y).abs() > 1e-4 * spread)[variances == 0].any():
                raise InfeasibleError(
                    "The shape or the knots do not allow the exact observations. Allow noise, or use more knots."
                )
            return coefficients

        if y.ndim == 1 or (self.basis.size <= BATCHED_KNOTS and not system.turns):
            return solve(X, y, variances)
        each = X.expand(*y.shape, -1).flatten(0, -3), y.flatten(0, -2)
        each_noise = [None] * len(each[1]) if variances is None else variances.flatten(0, -2)
        return torch.stack([solve(*data) for data in zip(*each, each_noise, strict=True)]).unflatten(0, y.shape[:-1])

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

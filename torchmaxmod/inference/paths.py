"""From standardised coefficients to values in the user's units."""

import dataclasses
import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod._modules import clip
from torchmaxmod.basis import evaluation
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.shapes import UNBOUNDED, value_limits
from torchmaxmod.families.links import Link
from torchmaxmod.inference.solution import Solution


@dataclass(frozen=True)
class Paths:
    """Evaluates the MAP or draws of one solution, whatever becomes of the model."""

    basis: HatBasis
    loc: Tensor | float
    scale: float
    link: Link
    limits: tuple[float, float]
    linear: bool
    derivative: int | None = None  # the input along which to give the slope, in place of the value
    average: tuple[tuple[int, tuple[float, ...]], ...] = ()  # the categories to average over, each with its codes
    clips: bool = False  # whether the coefficients ignore the limits, so that values pass them by more than rounding

    @classmethod
    def of(cls, solution: Solution, extrapolation: str) -> "Paths":
        problem, linear = solution.problem, extrapolation == "linear"
        limits = UNBOUNDED if linear else value_limits(problem.constraints)
        return cls(
            solution.basis, problem.loc + problem.shift(solution.noise), problem.scale, problem.link, limits, linear
        )

    @property
    def is_affine(self) -> bool:
        """Whether the response is affine in the coefficients, so that the mean of responses is that of their mean."""
        return self.link.name == "identity" and not self.clips

    def on(self, basis: HatBasis) -> "Paths":
        """For coefficients on another basis, such as that of the draws."""
        return dataclasses.replace(self, basis=basis)

    def __call__(self, coefficients: Tensor, X: Tensor) -> Tensor:
        """The expected response, `(S x size, ... x D) -> S x ...`, in float64."""
        if self.average:
            return self._averaged(coefficients, X)
        if self.derivative is None:
            # In place, since for many draws a second tensor of this size takes longer to allocate than to fill.
            return self._of_latent(self.standardised(coefficients, X).mul_(self.scale).add_(self.loc))
        slopes = self.scale * evaluation.slopes(self.basis, coefficients, X.double(), self.derivative, self.linear)
        if self.clips:
            values = self.loc + self.scale * self.standardised(coefficients, X)
            return slopes * (values == values.clamp(*self.limits))
        if self.link.name == "identity":
            return slopes
        return slopes * self.link.slope(self.loc + self.scale * self.standardised(coefficients, X))

    def _averaged(self, coefficients: Tensor, X: Tensor) -> Tensor:
        """The mean over the levels. Without a link it can be taken of the coefficients, and so needs one evaluation."""
        (dim, codes), rest = self.average[0], dataclasses.replace(self, average=self.average[1:])
        if dim not in self.basis.active_dims:
            return rest(coefficients, X)
        axis, is_linear = self.basis.all_axes[dim], self.is_affine
        if is_linear and dim not in self.basis.axes:
            others, shifts = coefficients.split([self.basis.without_levels.size, len(axis)], -1)
            means = shifts[..., : len(codes)].mean(-1, keepdim=True)
            return rest(torch.cat([others, means.expand_as(shifts)], -1), X)
        if is_linear and not any(dim in block.dims for block in self.basis.gridless):
            means = axis.features(axis.knots.new_tensor(codes)).mean(0).expand(len(axis), -1)
            return rest(self.basis.along_axes({dim: means}, coefficients), X)
        place = torch.tensor([dim], device=X.device)
        values = (rest(coefficients, X.double().index_fill(-1, place, code)) for code in codes)
        return functools.reduce(torch.add, values) / len(codes)

    def standardised(self, coefficients: Tensor, X: Tensor) -> Tensor:
        """The values on the scale of the coefficients."""
        return evaluation.evaluate(self.basis, coefficients, X.double(), self.linear)

    def response(self, standardised: Tensor) -> Tensor:
        """The expected response for values on the scale of the coefficients."""
        return self._of_latent((self.scale * standardised).add_(self.loc))

    def _of_latent(self, latent: Tensor) -> Tensor:
        values = self.link.inverse(latent)
        if self.clips:
            return values.clamp(*self.limits)
        return values if self.limits == UNBOUNDED else clip(values, *self.limits)

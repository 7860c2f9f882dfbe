"""From standardised coefficients to values in the user's units."""

import dataclasses
import functools
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.modules import clip, outside_inference_mode
from torchmaxmod.constraints.shapes import UNBOUNDED, value_limits
from torchmaxmod.families.links import Link
from torchmaxmod.gp.solution import Solution
from torchmaxmod.paths.gaps import StandIns
from torchmaxmod.paths.tails import Tails
from torchmaxmod.shaping.fibres import Fibres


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
    clips: bool = False  # whether the coefficients ignore the limits or more, so that values are not affine in them
    tails: Tails | None = None  # of the very coefficients that are evaluated
    stand_ins: StandIns | None = None  # if points may have gaps
    is_drawn: bool = False
    fibres: Fibres | None = None  # if the coefficients are those of a function before it gets its shape
    offsets: Tensor | None = None  # what each of the very coefficients that are evaluated adds to its response
    run_start: tuple[int, float] | None = None  # the axis and its first value, if points come as whole curves

    @classmethod
    def of(cls, solution: Solution, extrapolation: str) -> "Paths":
        """For the MAP."""
        problem, linear, clips = solution.problem, extrapolation == "linear", solution.mapped is not None
        return cls(
            solution.basis,
            problem.loc + problem.shift(solution.noise),
            problem.scale,
            problem.link,
            UNBOUNDED if linear and not clips else value_limits(problem.constraints),
            linear,
            clips=clips,
            fibres=solution.fibres,
            tails=Tails(solution, solution.system, solution.mode.coefficients, None)
            if extrapolation == "trend"
            else None,
            stand_ins=StandIns(solution) if problem.columns.takes_gaps else None,
        )

    @property
    def is_affine(self) -> bool:
        """Whether the response at ordinary points is affine in the coefficients, and so its mean that of their mean."""
        return self.link.name == "identity" and not self.clips

    @functools.cached_property
    def ordinary(self) -> "Paths":
        """For points that lie in no tail and have no gap. It does not wait to look for those."""
        return dataclasses.replace(self, tails=None, stand_ins=None)

    def of_draws(self, index: Tensor) -> "Paths":
        """As `ordinary`, for some of the draws."""
        return (
            self.ordinary if self.offsets is None else dataclasses.replace(self.ordinary, offsets=self.offsets[index])
        )

    def is_ordinary(self, X: Tensor) -> Tensor:
        """Which of `... x D` points are so."""
        whole = ~X.isnan().any(-1)
        return whole if self.tails is None else whole & ~self.tails.is_past(X)

    def filled(self, X: Tensor) -> Tensor:
        """With what the MAP takes for any gaps."""
        return self.stand_ins.filled(X) if self.stand_ins is not None and X.isnan().any() else X

    def __call__(self, coefficients: Tensor, X: Tensor) -> Tensor:
        """The expected response, `(S x size, ... x D) -> S x ...`, in float64."""
        if self.stand_ins is not None and X.isnan().any():
            return self._with_gaps(self.stand_ins, coefficients, X.double())
        if self.average:
            return self._averaged(coefficients, X)
        if self.derivative is None:
            # In place, since for many draws a second tensor of this size takes longer to allocate than to fill.
            latent = self.standardised(coefficients, X).mul_(self.scale).add_(self.loc)
            return self._of_latent(latent, self.offsets_for(latent.ndim))
        if self.fibres is not None or self.offsets is not None:
            return self._differentiated(coefficients, X, self.derivative)
        slopes = self.scale * self._standardised_slopes(coefficients, X.double(), self.derivative)
        if self.is_affine:
            return slopes
        latent = self.loc + self.scale * self.standardised(coefficients, X)
        values = self.link.inverse(latent)
        return slopes * self.link.slope(latent) * (not self.clips or values == values.clamp(*self.limits))

    def _differentiated(self, coefficients: Tensor, X: Tensor, dim: int) -> Tensor:
        """What follows the basis has no formula for its slopes, so autograd carries them forwards."""
        with outside_inference_mode(), forward_ad.dual_level():
            X = X.double().clone()
            along = torch.zeros_like(X).index_fill_(-1, X.new_tensor([dim], dtype=torch.long), 1.0)
            values = dataclasses.replace(self, derivative=None)(coefficients, forward_ad.make_dual(X, along))
            return forward_ad.unpack_dual(values).tangent

    def _with_gaps(self, stand_ins: StandIns, coefficients: Tensor, X: Tensor) -> Tensor:
        whole, points = dataclasses.replace(self, stand_ins=None), X.reshape(-1, X.shape[-1])
        if not self.is_drawn:
            return whole(coefficients, stand_ins.filled(X))
        values, rows = whole(coefficients, stand_ins.filled(points)), points.isnan().any(1)
        some, step = points[rows], len(stand_ins.quantiles)
        for first, stand_in in enumerate(stand_ins.quantiles[: len(coefficients)]):
            values[first::step, rows] = whole(coefficients, some.where(~some.isnan(), stand_in))[first::step]
        return values.reshape(len(coefficients), *X.shape[:-1])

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
        is_linear = is_linear and bool(self.is_ordinary(X).all())  # A tail's slope may differ between the levels.
        if is_linear and not any(dim in block.dims for block in self.basis.gridless):
            means = axis.features(axis.knots.new_tensor(codes)).mean(0).expand(len(axis), -1)
            return rest(self.basis.along_axes({dim: means}, coefficients), X)
        place = torch.tensor([dim], device=X.device)
        values = (rest(coefficients, X.double().index_fill(-1, place, code)) for code in codes)
        return functools.reduce(torch.add, values) / len(codes)

    def standardised(self, coefficients: Tensor, X: Tensor) -> Tensor:
        """The values on the scale of the coefficients."""
        if self.fibres is not None:
            return self._along_fibres(self.fibres, coefficients, X.double())
        values = evaluation.evaluate(self.basis, coefficients, X.double(), self.linear)
        if self.tails is None:
            return values
        points = X.double().reshape(-1, X.shape[-1])
        return self.tails.extended(values.reshape(len(self.tails.coefficients), -1), points).reshape(values.shape)

    def _along_fibres(self, fibres: Fibres, coefficients: Tensor, X: Tensor) -> Tensor:
        table, points = coefficients.reshape(-1, self.basis.size).mT, X.reshape(-1, X.shape[-1])
        tails = self.tails if self.tails is not None and self.tails.is_past(points).any() else None
        is_copy = None if self.run_start is None else points[:, self.run_start[0]] != self.run_start[1]
        values = fibres.values(table, points, self.linear, tails, is_copy)
        return (values if tails is None else values.clamp(*tails.limits)).reshape(
            coefficients.shape[:-1] + X.shape[:-1]
        )

    def _standardised_slopes(self, coefficients: Tensor, X: Tensor, dim: int) -> Tensor:
        slopes = evaluation.slopes(self.basis, coefficients, X, dim, self.linear)
        if self.tails is None or not self.tails.is_past(X).any():
            return slopes
        points, table = X.reshape(-1, X.shape[-1]), self.tails.coefficients
        values = evaluation.evaluate(self.basis, coefficients.reshape(table.shape), points)
        return self.tails.extended_slopes(slopes.reshape(values.shape), values, points, dim).reshape(slopes.shape)

    def offsets_for(self, ndim: int) -> Tensor | None:
        """For values with so many dimensions, of which the draws are the first."""
        return None if self.offsets is None else self.offsets.view(-1, *[1] * (ndim - 1))

    def response(self, standardised: Tensor, offsets: Tensor | None = None) -> Tensor:
        """The expected response for values on the scale of the coefficients."""
        return self._of_latent((self.scale * standardised).add_(self.loc), offsets)

    def _of_latent(self, latent: Tensor, offsets: Tensor | None) -> Tensor:
        values = self.link.inverse(latent)
        if offsets is not None:
            return (values + offsets).clamp(*self.link.range).clamp(*self.limits)
        if self.clips:
            return values.clamp(*self.limits)
        return values if self.limits == UNBOUNDED else clip(values, *self.limits)

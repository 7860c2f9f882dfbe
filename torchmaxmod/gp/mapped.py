"""The part of a shape that a fit keeps by a map on its values, and not by inequalities on its coefficients."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation, functions
from torchmaxmod.basis.layout import Layout
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.shapes import built_in, value_limits
from torchmaxmod.gp.gaussian import Gaussian
from torchmaxmod.gp.left_out import LeftOut
from torchmaxmod.shaping.fibres import PROBE_COUNT, Fibres
from torchmaxmod.shaping.split import Split, split_shape


@dataclass(frozen=True)
class Mapped:
    """For standardised functions on `basis`.

    Attributes:
        basis: Their blocks.
        split: Which constraints are mapped, on that scale.
        deviations: As in `Fibres`; none if clipping is all that it takes.
        fibres: The map, unless it is.
    """

    basis: Layout
    split: Split
    deviations: Tensor
    fibres: Fibres | None

    @classmethod
    def of(cls, gaussian: Gaussian, constraints: Constraints, loc: float, scale: float) -> "Mapped | None":
        """For `constraints` on the link's scale, and functions `(f - loc) / scale`. `None` if all are inequalities."""
        basis = gaussian.prior.layout
        split = split_shape(basis, constraints)
        if not (split.mapped or split.fibre.axes):
            return None
        split = split._replace(mapped=tuple(shape.in_units(loc, scale) for shape in built_in(split.mapped)))
        if not split.fibre.axes:
            return cls(basis, split, gaussian.mean.new_zeros(0, basis.size), None)
        with torch.inference_mode(False):  # From the CPU, so that the map is the same on every device.
            seeded = torch.Generator("cpu").manual_seed(0)
            white = torch.randn(PROBE_COUNT, gaussian.width, generator=seeded, dtype=torch.float64, device="cpu")
            deviations = gaussian.root(white.to(gaussian.mean.device))
            return cls(basis, split, deviations, Fibres(basis, split, deviations))

    def on(self, basis: Layout) -> "Mapped":
        """The same map for functions on a `basis` that holds this one, and has the same fibres."""
        if basis is self.basis:
            return self
        deviations = functions.transfer(self.basis, self.deviations, basis) if self.fibres else self.deviations
        return Mapped(basis, self.split, deviations, self.fibres and Fibres(basis, self.split, deviations))

    def values(self, coefficients: Tensor, X: Tensor) -> Tensor:
        """Of `... x size` coefficients, at `n x D` points of the domain."""
        if self.fibres is None:
            return evaluation.evaluate(self.basis, coefficients, X).clamp(*value_limits(self.split.mapped))
        return self.fibres.values(coefficients.reshape(-1, self.basis.size).mT, X).reshape(*coefficients.shape[:-1], -1)

    def changes(self, coefficients: Tensor, X: Tensor) -> Tensor:
        """What the map adds to those values."""
        return self.values(coefficients, X) - evaluation.evaluate(self.basis, coefficients, X)


def values_at(mapped: Mapped | None, basis: Layout, coefficients: Tensor, X: Tensor) -> Tensor:
    """Of one standardised function, with any map."""
    return evaluation.evaluate(basis, coefficients, X) if mapped is None else mapped.values(coefficients, X)


def lost_nats(before: LeftOut, changes: Tensor, noise: Tensor) -> float:
    """By how much `changes` to the predictions make rows that are left out less likely; 0 if they help."""
    squares = (before.residuals - changes).square() - before.residuals.square()
    return max(float((squares / (before.variances + noise)).sum()) / 2, 0.0)

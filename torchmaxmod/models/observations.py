"""Training rows in the user's units, with their domain and scale."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmaxmod._inputs import as_column, as_rows, as_variances
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.errors import InputError
from torchmaxmod.inference.data import total


@dataclass(frozen=True)
class Observations:
    """Checked float64 copies of what the user passed, so later edits to theirs change nothing here."""

    X: Tensor
    y: Tensor
    variances: Tensor | None

    @classmethod
    def of(cls, train_X: Any, train_Y: Any, train_Yvar: Any, device: torch.device | None = None) -> "Observations":
        X = as_rows(train_X, "train_X", device).clone()
        variances = None if train_Yvar is None else as_variances(train_Yvar, "train_Yvar", X).detach().clone()
        return cls(X, as_column(train_Y, "train_Y", X).clone(), variances)

    def extent(self, group: Any) -> Tensor:
        """The smallest and largest value of each input, over all ranks."""
        signed = torch.stack([-self.X.detach().amin(0), self.X.detach().amax(0)])
        if group is not None:
            torch.distributed.all_reduce(signed, torch.distributed.ReduceOp.MAX, group=group)
        return torch.stack([-signed[0], signed[1]])

    def count(self, group: Any) -> int:
        """The number of rows over all ranks."""
        return int(total(self.y.new_tensor(len(self.y)), group))

    def moments(self, group: Any) -> tuple[Tensor, Tensor]:
        """The mean and sd of y over all ranks. Constant targets take their own size as the unit."""
        y, count = self.y.detach(), self.count(group)
        mean = total(y.sum(), group) / count
        sd = (total((y - mean).square().sum(), group) / max(count - 1, 1)).sqrt()
        if not sd.isfinite():
            raise InputError("train_Y is too large to square in float64. Rescale it.")
        return mean, sd if sd > 1e-14 * mean.abs() else mean.abs() if mean != 0 else torch.ones_like(sd)


def default_domain(extent: Tensor, basis: HatBasis) -> Tensor:
    """The knots' range for active inputs and the data's for the others; a constant column is padded."""
    pad = (extent[0] == extent[1]) * extent[0].abs().clamp_min(1) / 2
    domain = torch.stack([extent[0] - pad, extent[1] + pad])
    for dim, knots in basis.knots.items():
        domain[:, dim] = knots[[0, -1]]
    return domain


def check_inside(extent: Tensor, domain: Tensor, X: Tensor) -> None:
    """Refuse training rows outside the domain, by more than float32 rounding."""
    give = 1e-7 * torch.minimum(domain.abs().amax(0), 100 * (domain[1] - domain[0]))
    outside = (extent[0] < domain[0] - give) | (extent[1] > domain[1] + give)
    if outside.any():
        dim = int(outside.nonzero()[0])
        low, high = domain[:, dim].tolist()
        rows = ((X[:, dim] < low - give[dim]) | (X[:, dim] > high + give[dim])).nonzero()
        where = f"row {int(rows[0])}" if len(rows) else "a row of another rank"
        raise InputError(
            f"train_X is outside the domain in {where}: input {dim} must lie in [{low:g}, {high:g}]. "
            "Widen the domain and the knots, or drop the row."
        )


def check_spans(basis: HatBasis, domain: Tensor) -> None:
    """Refuse knots whose ends are not the domain's."""
    for dim, knots in basis.knots.items():
        if not torch.allclose(
            knots[[0, -1]] - domain[0, dim], domain[:, dim] - domain[0, dim], 0, 1e-6 * float(knots[-1] - knots[0])
        ):
            low, high = domain[:, dim].tolist()
            raise InputError(
                f"The knots of input {dim} run from {knots[0]:g} to {knots[-1]:g}, but its domain from "
                f"{low:g} to {high:g}. Put the outer knots on the domain's ends."
            )


def stretch(basis: HatBasis, domain: Tensor) -> HatBasis:
    """Move the outer knots out to the ends of a wider `domain`."""
    knots = {dim: torch.cat([domain[:1, dim], t[1:-1], domain[1:, dim]]) for dim, t in basis.knots.items()}
    stretched = HatBasis._of(basis.blocks, knots)
    return basis if stretched == basis else stretched

"""What a model holds besides its GPyTorch modules, and how new rows or a state dict change that."""

import dataclasses
from collections.abc import Callable, MutableMapping
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.state import read_basis, write_basis
from torchmaxmod.problem.domain import with_wider_features
from torchmaxmod.problem.observations import Observations
from torchmaxmod.problem.output_axis import OutputAxis
from torchmaxmod.problem.problem import Problem
from torchmaxmod.problem.state import read_scales, write_scales

GRID_FEATURES = 4  # Up to so many learnt features share one grid,
FIRST_KNOTS = 81  # which starts with at most about so many knots,
FEATURE_KNOTS = 4  # and at most so many for each.


@dataclasses.dataclass(frozen=True)
class State:
    """All that a model holds besides its GPyTorch modules.

    `has_knots` is false until some are given or fitted. A state dict of format 7 or earlier `predates_trends`: it was
    of a model that had none, and keeps its predictions until the next fit. `batch_rows` is the size of the largest
    minibatch that it has been trained on since it last got all rows.
    """

    problem: Problem
    basis: HatBasis
    has_knots: bool = True
    predates_trends: bool = False
    batch_rows: int = 0

    @classmethod
    def of(cls, problem: Problem, basis: HatBasis | None) -> "State":
        """With any knots that the constraints need. A malformed constraint is refused here."""
        completed = problem.completed(HatBasis({}) if basis is None else basis)
        problem.system(completed, problem.constraints)
        return cls(problem, completed, basis is not None)

    def with_rows(self, rows: Observations, axis: OutputAxis | None) -> "State":
        """On other rows. Those that carry gradients are features that are being learnt, perhaps from a minibatch."""
        old = self.problem.rows
        problem = dataclasses.replace(self.problem.with_rows(rows), output_axis=axis)
        if not rows.X.requires_grad:
            is_wider = self.basis.gridless and not torch.equal(problem.domain, self.problem.domain)
            basis = with_wider_features(self.basis, problem.domain) if is_wider else self.basis
            return dataclasses.replace(self, problem=problem, basis=problem.completed(basis, True), batch_rows=0)
        is_new = bool(self.batch_rows) or not torch.equal(rows.y, old.y)
        is_batch = is_new and len(rows.y) <= max(self.batch_rows, len(old.y))
        return self._with_features(problem, max(self.batch_rows, len(rows.y)) if is_batch else 0)

    def trained_on(self, X: Tensor) -> "State":
        """After a marginal likelihood at `X`. If those are learnt features, the model's own rows may now be stale."""
        if not X.requires_grad or torch.equal(X, self.problem.rows.X):
            return self
        return self._with_features(self.problem, max(self.batch_rows, len(X)))

    def _with_features(self, problem: Problem, batch_rows: int) -> "State":
        """A constant would give features no gradient, so it gives way to a first grid."""
        basis = problem.completed(self.basis if self.basis.axes else first_grid(problem), stretched=True)
        return dataclasses.replace(self, problem=problem, basis=basis, has_knots=True, batch_rows=batch_rows)

    def why_not_ready(self, is_training: bool) -> str | None:
        """A warning, if answers would not be what the user thinks they are."""
        if not self.has_knots:
            return "The model has no knots yet, so it is a constant. Call fit_maxmod(model), or pass basis=."
        if self.batch_rows and not is_training:
            return (
                f"The model holds {len(self.problem.rows.y):,} rows that are one minibatch, or features that training "
                "has since changed, and answers from those alone. Pass all rows, detached, to set_train_data(features, "
                "y, strict=False); or train with DeepKernelGP, and call its finish."
            )
        return None

    def moved(self, move: Callable[[Tensor], Tensor]) -> "State":
        problem = self.problem.map(move)
        return dataclasses.replace(self, problem=problem, basis=self.basis.to(problem.domain.device))

    def write(self, destination: MutableMapping[str, Any], prefix: str) -> None:
        """Into a state dict."""
        domain = self.problem.domain
        write_scales(self.problem, destination, prefix)
        write_basis(self.basis, destination, prefix, domain.device)
        destination[prefix + "_predates_trends"] = domain.new_tensor(self.predates_trends, dtype=torch.bool)

    def read(self, source: dict[str, Any], prefix: str, missing: list[str]) -> "State":
        """With what `write` has stored, which is taken out of `source`. Keys that it lacks are added to `missing`."""
        predates = source.pop(prefix + "_predates_trends", prefix + "knot_layout" in source or self.predates_trends)
        problem, basis = read_scales(self.problem, source, prefix, missing), read_basis(source, prefix, missing)
        basis = problem.completed(self.basis if basis is None else basis, stretched=True)
        return State(problem, basis, self.has_knots or bool(basis.active_dims), bool(predates), self.batch_rows)


def first_grid(problem: Problem) -> HatBasis:
    """Even knots on every input, for features that are still to be learnt: one grid for a few, and else a sum."""
    dims, domain = range(problem.columns.count), problem.domain
    is_grid = len(dims) <= GRID_FEATURES
    count = min(round(FIRST_KNOTS ** (1 / len(dims))), FEATURE_KNOTS) if is_grid else FEATURE_KNOTS
    shares = torch.linspace(0, 1, count, dtype=domain.dtype, device=domain.device)
    knots = {dim: domain[0, dim].lerp(domain[1, dim], shares) for dim in dims}
    smooth = [dim for dim in dims if not (problem.has_own_constraints or problem.columns.type_of(dim).levels)]
    return HatBasis(knots if is_grid else [{dim: own} for dim, own in knots.items()], smooth=smooth)

"""What a model holds besides its GPyTorch modules, and how new rows or a state dict change that."""

import dataclasses
from collections.abc import Callable, MutableMapping
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.state import read_basis, write_basis
from torchmaxmod.common.types import Numbers, Table
from torchmaxmod.errors import InputError
from torchmaxmod.families import check_sizes
from torchmaxmod.problem.observations import Observations
from torchmaxmod.problem.problem import Problem
from torchmaxmod.problem.state import read_scales, write_scales


@dataclasses.dataclass(frozen=True)
class State:
    """All that a model holds besides its GPyTorch modules.

    `has_knots` is false until some are given or fitted. A state dict of format 7 or earlier `predates_trends`: it was
    of a model that had none, and keeps its predictions until the next fit.
    """

    problem: Problem
    basis: HatBasis
    has_knots: bool = True
    predates_trends: bool = False

    @classmethod
    def of(cls, problem: Problem, basis: HatBasis | None) -> "State":
        """With any knots that the constraints need. A malformed constraint is refused here."""
        completed = problem.completed(HatBasis({}) if basis is None else basis)
        problem.system(completed, problem.constraints)
        return cls(problem, completed, basis is not None)

    def with_train_data(
        self,
        inputs: Table | None,
        targets: Numbers | None,
        strict: bool,
        train_Yvar: Numbers | None,
        sizes: dict[str, Numbers | None],
        censoring: Numbers | None,
        train_gradients: Table | None,
    ) -> "State":
        """As `ConstrainedGP.set_train_data` says; `sizes` holds its `trials` and `exposure`."""
        old = self.problem.rows
        inputs = inputs[0] if isinstance(inputs, tuple) and len(inputs) == 1 else inputs
        X = old.X if inputs is None else self.problem.columns.rows(inputs, old.X.device)
        if train_Yvar is not None and old.variances is None:
            raise InputError("This model learns its noise. Build a new one to pass train_Yvar.")
        variances = old.variances if train_Yvar is None else train_Yvar
        family = self.problem.family
        check_sizes(family.name, sizes)
        if family.size_name and sizes[family.size_name] is None:
            sizes[family.size_name] = old.sizes
        if censoring is not None and old.sides is None:
            raise InputError("This model was built without censoring. Build a new one to pass it.")
        sides = old.sides if censoring is None else censoring
        if train_gradients is not None and old.gradients is None:
            raise InputError("This model was built without train_gradients. Build a new one to pass them.")
        if train_gradients is None and old.gradients is not None and not (inputs is None and targets is None):
            raise InputError(
                "The old train_gradients are of the old rows. Pass new ones, with NaN where there is none."
            )
        gradients = old.gradients if train_gradients is None else self.problem.columns.gradients(train_gradients, X)
        rows = Observations.of(X, old.y if targets is None else targets, variances, sizes, sides, gradients)
        if strict and len(X) != len(old.X):
            raise InputError(
                f"The new train_X is {tuple(X.shape)} and the old one {tuple(old.X.shape)}. "
                "Pass strict=False to change the number of rows."
            )
        problem = self.problem.with_rows(rows)
        return dataclasses.replace(self, problem=problem, basis=problem.completed(self.basis, stretched=True))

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
        return State(problem, basis, self.has_knots or bool(basis.active_dims), bool(predates))

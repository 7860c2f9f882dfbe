"""The torch and GPyTorch face of a problem: parameters, state dicts and the marginal likelihood."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any, Self

import gpytorch
import torch
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torchmaxmod._cache import Cache
from torchmaxmod._inputs import as_column
from torchmaxmod._modules import device_only, load_or_keep
from torchmaxmod._ranks import total
from torchmaxmod._types import Numbers, Table
from torchmaxmod.basis import evaluation
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.state import read_basis, write_basis
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.errors import InputError, UnsupportedError
from torchmaxmod.families import check_sizes
from torchmaxmod.hyperparameters.modules import Hyperparameters
from torchmaxmod.hyperparameters.noise import default_likelihood
from torchmaxmod.kernels.modules import AnovaKernel
from torchmaxmod.kernels.placement import Placement
from torchmaxmod.models.marginal import HatCovariance, HatNormal
from torchmaxmod.posterior.conditioning import condition
from torchmaxmod.posterior.laplace import approximate
from torchmaxmod.posterior.prior import Prior, check_modules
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


class HatGP(gpytorch.models.GP):
    """A GP on a hat basis. `ConstrainedGP` documents the arguments, and which members are public."""

    def __init__(
        self,
        problem: Problem,
        basis: HatBasis | None,
        covar_module: gpytorch.kernels.Kernel | None,
        mean_module: gpytorch.means.Mean | None,
        likelihood: gpytorch.likelihoods.Likelihood | None,
    ) -> None:
        super().__init__()
        device, self._sums = problem.domain.device, Cache()
        self.state = State(problem, _validated(HatBasis({}) if basis is None else basis, problem), basis is not None)
        with torch.device(device):  # GPyTorch makes its parameters on the default device
            self.covar_module = AnovaKernel(problem.columns.count) if covar_module is None else covar_module
            self.mean_module = gpytorch.means.ConstantMean() if mean_module is None else mean_module
            self.likelihood = default_likelihood(likelihood, problem)
        self.to(device=device, dtype=torch.float64)
        if categories := problem.columns.categories:
            if not isinstance(self.covar_module, AnovaKernel):
                raise InputError(
                    "covar_module would take a category's codes for numbers. Leave it out, or use 0/1 columns."
                )
            self.covar_module.placement = Placement.of_box(problem.domain, categories).table
        check_modules(self.covar_module, self.mean_module, torch.full_like(problem.domain[0], 0.5))

    @property
    def problem(self) -> Problem:
        """The rows, the shape and the scales."""
        return self.state.problem

    @property
    def hyperparameters(self) -> Hyperparameters:
        """The model's own modules, as inference takes them."""
        return Hyperparameters(self.covar_module, self.mean_module, self.likelihood, self._sums)

    def adopt(self, state: State, hyperparameters: Hyperparameters) -> None:
        """Take on the result of a fit. Parameters are written in place, so an optimiser keeps hold of them."""
        self.hyperparameters.load_state_dict(hyperparameters.state_dict())
        self.state = state

    @property
    def basis(self) -> HatBasis:
        """The basis. A new one can be assigned; it gains any knots that the constraints need."""
        return self.state.basis

    @basis.setter
    def basis(self, basis: HatBasis) -> None:
        self.state = State(self.problem, _validated(basis, self.problem))

    @property
    def domain(self) -> Tensor:
        """The `2 x D` lower and upper limits of the inputs."""
        return self.problem.domain

    @property
    def shape_constraints(self) -> Constraints:
        """The constraints. GPyTorch takes the name `constraints` for those on parameters."""
        return self.problem.constraints

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The training inputs, as GPyTorch's one-element tuple."""
        return (self.problem.rows.X,)

    @property
    def train_targets(self) -> Tensor:
        """The training targets, in the user's units."""
        return self.problem.rows.y

    def set_train_data(
        self,
        inputs: Table | None = None,
        targets: Numbers | None = None,
        strict: bool = True,
        *,
        train_Yvar: Numbers | None = None,
        trials: Numbers | None = None,
        exposure: Numbers | None = None,
        censoring: Numbers | None = None,
        train_gradients: Table | None = None,
    ) -> None:
        """Replace the data, keeping the knots, the hyperparameters and the scale of y.

        Gradients flow back into `inputs` and `targets`. A domain that was not given grows to cover them.

        Args:
            inputs: The new `train_X`; by default the old.
            targets: The new `train_Y`; by default the old.
            strict: Refuse a different number of rows, as GPyTorch does.
            train_Yvar: The new noise variances, for a model that was built with some.
            trials: The new trials; by default the old.
            exposure: The new exposures; by default the old.
            censoring: The new censoring, for a model that was built with some; by default the old.
            train_gradients: The new derivatives. A model that has some needs them with any new inputs or targets.
        """
        old = self.problem.rows
        inputs = inputs[0] if isinstance(inputs, tuple) and len(inputs) == 1 else inputs
        X = old.X if inputs is None else self.problem.columns.rows(inputs, old.X.device)
        if train_Yvar is not None and old.variances is None:
            raise InputError("This model learns its noise. Build a new one to pass train_Yvar.")
        variances = old.variances if train_Yvar is None else train_Yvar
        sizes, family = {"trials": trials, "exposure": exposure}, self.problem.family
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
        basis = problem.completed(self.basis, stretched=True)
        self.state = dataclasses.replace(self.state, problem=problem, basis=basis)
        if rows.variances is not None:
            self.likelihood.noise_covar.noise = rows.variances

    def forward(self, X: Table) -> HatNormal:
        """The prior at `X`, on the link's scale, for the marginal likelihood. Training mode only."""
        if not self.training:
            raise UnsupportedError(
                "model(X) in eval mode would be a Gaussian, which drops the constraints. Use model.predict(X), "
                "model.posterior(X) or model.sample(X, n); or call model.train() for the marginal likelihood."
            )
        problem = self.problem
        X = problem.columns.rows(X, self.domain.device)
        prior = self.hyperparameters.prior(problem, self.basis)
        level = evaluation.evaluate(self.basis, prior.level, X) if prior.level.ndim else prior.level.expand(len(X))
        covariance = HatCovariance(X, prior, problem.scale, functools.partial(self._log_density, prior, X))
        normal = HatNormal(problem.loc + problem.scale * level, covariance)
        return normal if problem.group is None else normal.over_rows(problem.count)

    def _log_density(self, prior: Prior, X: Tensor, targets: Numbers, noise: DiagLinearOperator) -> Tensor:
        rows = dataclasses.replace(self.problem.rows, X=X, y=as_column(targets, "The targets", X))
        rows.check_for(self.problem.family, self.problem.link, self.problem.group)
        problem = dataclasses.replace(self.problem, rows=rows)
        if (family := self.hyperparameters.family(problem)) is not None:
            return approximate(problem, prior, family, lambda gaussian: gaussian.mean).log_marginal_likelihood()
        terms = problem.family.log_jacobian(rows.y)
        jacobian = total(terms.detach().sum(), problem.group) + (terms - terms.detach()).sum()
        gaussian = condition(prior, *self.hyperparameters.data(problem, noise))
        return gaussian.log_marginal_likelihood() + jacobian - gaussian.rows.count * X.new_tensor(problem.scale).log()

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Load parameters and knots, whatever their number. A failure changes nothing."""
        return load_or_keep(self, state_dict, strict, assign)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        move = device_only(fn)
        super()._apply(move)
        problem = self.problem.map(move)
        self.state = dataclasses.replace(self.state, problem=problem, basis=self.basis.to(problem.domain.device))
        return self

    def _save_to_state_dict(self, destination: MutableMapping[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        write_scales(self.problem, destination, prefix)
        write_basis(self.basis, destination, prefix, self.domain.device)
        destination[prefix + "_predates_trends"] = self.domain.new_tensor(self.state.predates_trends, dtype=torch.bool)

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: Any, strict: bool, missing: list[str], *rest: Any
    ) -> None:
        own = dict(state)
        predates = own.pop(prefix + "_predates_trends", prefix + "knot_layout" in own or self.state.predates_trends)
        problem, basis = read_scales(self.problem, own, prefix, missing), read_basis(own, prefix, missing)
        basis = problem.completed(self.basis if basis is None else basis, stretched=True)
        self.state = State(problem, basis, self.state.has_knots or bool(basis.active_dims), bool(predates))
        super()._load_from_state_dict(own, prefix, metadata, strict, missing, *rest)


def _validated(basis: HatBasis, problem: Problem) -> HatBasis:
    basis = problem.completed(basis)
    problem.system(basis, problem.constraints)  # raises for a malformed constraint
    return basis

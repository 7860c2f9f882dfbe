"""The Gaussian part of the model: data, basis and hyperparameters, as GPyTorch expects them."""

import functools
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any, Self

import gpytorch
import torch
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torchmaxmod._cache import Cache
from torchmaxmod._inputs import as_column, as_domain, as_rows, check_columns
from torchmaxmod._modules import device_only, load_or_keep
from torchmaxmod.basis import evaluation
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.state import basis_keys, read_basis, write_basis
from torchmaxmod.constraints.checks import as_constraints, check_consistent, complete_basis
from torchmaxmod.constraints.system import RowSystem
from torchmaxmod.errors import InputError, UnsupportedError
from torchmaxmod.inference.data import Data
from torchmaxmod.inference.gaussian import Gaussian, condition
from torchmaxmod.inference.kernels import AnovaKernel
from torchmaxmod.inference.noise import LearntLikelihood, given_likelihood, split_noise
from torchmaxmod.inference.prior import Prior, build_prior, check_modules
from torchmaxmod.models import observations
from torchmaxmod.models.marginal import HatCovariance, HatNormal
from torchmaxmod.models.observations import Observations


class HatGP(gpytorch.models.GP):
    """A GP on a hat basis. `ConstrainedGP` documents the arguments and adds the predictions."""

    domain: Tensor
    _loc: Tensor
    _scale: Tensor
    _names: list[str] | None = None  # the columns of a DataFrame

    def __init__(
        self,
        rows: Observations,
        constraints: Any,
        domain: Any,
        basis: HatBasis | None,
        covar_module: gpytorch.kernels.Kernel | None,
        mean_module: gpytorch.means.Mean | None,
        likelihood: gpytorch.likelihoods.Likelihood | None,
        standardize: bool,
        process_group: Any,
    ) -> None:
        super().__init__()
        device, num_inputs = rows.X.device, rows.X.shape[1]
        self._rows, self._group, self._domain_given = rows, process_group, domain is not None
        self._constraints_given = as_constraints(constraints)
        self._data_cache = Cache()
        start = self._checked(HatBasis({}) if basis is None else basis)
        extent = rows.extent(process_group)
        box = observations.default_domain(extent, start) if domain is None else as_domain(domain, num_inputs, device)
        observations.check_inside(extent, box, rows.X)
        check_consistent(self._constraints_given, box)
        loc, scale = rows.moments(process_group)
        self._spread, self._count = float(scale), rows.count(process_group)
        self.register_buffer("domain", box)
        self.register_buffer("_loc", loc if standardize else torch.zeros_like(loc))
        self.register_buffer("_scale", scale if standardize else torch.ones_like(scale))
        with torch.device(device):  # GPyTorch makes its parameters on the default device
            self.covar_module = AnovaKernel(num_inputs) if covar_module is None else covar_module
            self.mean_module = gpytorch.means.ConstantMean() if mean_module is None else mean_module
            self.likelihood = _likelihood(likelihood, rows, scale)
        self.to(device=device, dtype=torch.float64)
        check_modules(self.covar_module, self.mean_module, torch.full_like(box[0], 0.5))
        self.basis = start
        self._has_knots = basis is not None

    @property
    def basis(self) -> HatBasis:
        """The basis. A new one can be assigned; it gains any knots that the constraints need."""
        return self._basis

    @basis.setter
    def basis(self, basis: HatBasis) -> None:
        basis = self._checked(basis)
        observations.check_spans(basis, self.domain)
        basis = complete_basis(basis, self.shape_constraints, self.domain)
        RowSystem(basis, self.shape_constraints, self.domain.device)  # raises for a malformed constraint
        self._basis, self._has_knots = basis, True

    @property
    def shape_constraints(self) -> tuple:
        """The constraints. GPyTorch takes the name `constraints` for those on parameters."""
        return self._constraints_given

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The training inputs, as GPyTorch's one-element tuple."""
        return (self._rows.X,)

    @property
    def train_targets(self) -> Tensor:
        """The training targets, in the user's units."""
        return self._rows.y

    def set_train_data(
        self, inputs: Any = None, targets: Any = None, strict: bool = True, *, train_Yvar: Any = None
    ) -> None:
        """Replace the data, keeping the knots, the hyperparameters and the scale of y.

        Gradients flow back into `inputs` and `targets`. A domain that was not given grows to cover them.

        Args:
            inputs: The new `train_X`; by default the old.
            targets: The new `train_Y`; by default the old.
            strict: Refuse a different number of rows, as GPyTorch does.
            train_Yvar: The new noise variances, for a model that was built with some.
        """
        old = self._rows
        inputs = old.X if inputs is None else inputs[0] if isinstance(inputs, tuple) and len(inputs) == 1 else inputs
        check_columns(inputs, self._names)
        if train_Yvar is not None and old.variances is None:
            raise InputError("This model learns its noise. Build a new one to pass train_Yvar.")
        variances = old.variances if train_Yvar is None else train_Yvar
        rows = Observations.of(inputs, old.y if targets is None else targets, variances, old.X.device)
        if rows.X.shape[1] != old.X.shape[1] or (strict and len(rows.X) != len(old.X)):
            raise InputError(
                f"The new train_X is {tuple(rows.X.shape)} and the old one {tuple(old.X.shape)}. "
                "Keep the columns, and pass strict=False to change the number of rows."
            )
        self.domain, self._basis = self._covering(rows, self.domain, self._basis)
        self._rows, self._count = rows, rows.count(self._group)
        if rows.variances is not None:
            self.likelihood.noise_covar.noise = rows.variances

    def forward(self, X: Any) -> HatNormal:
        """The prior at `X`, in the user's units, for the marginal likelihood. Training mode only."""
        if not self.training:
            raise UnsupportedError(
                "model(X) in eval mode would be a Gaussian, which drops the constraints. Use model.predict(X), "
                "model.posterior(X) or model.sample(X, n); or call model.train() for the marginal likelihood."
            )
        X = as_rows(X, "X", self.domain.device)
        if X.shape[1] != self.domain.shape[1]:
            raise InputError(f"X must be n x {self.domain.shape[1]}, not {tuple(X.shape)}.")
        prior = self._prior()
        level = evaluation.evaluate(self.basis, prior.level, X) if prior.level.ndim else prior.level.expand(len(X))
        covariance = HatCovariance(X, prior, float(self._scale), functools.partial(self._log_density, prior, X))
        normal = HatNormal(self._loc + self._scale * level, covariance)
        if self._group is not None:  # GPyTorch divides the loss by this, and all ranks must reach the same loss
            normal._event_shape = torch.Size([self._count])
        return normal

    def _log_density(self, prior: Prior, X: Tensor, targets: Any, noise: DiagLinearOperator) -> Tensor:
        gaussian = self._condition(prior, X, as_column(targets, "The targets", X), noise)
        return gaussian.log_evidence() - gaussian.data.count * self._scale.log()

    def _prior(self) -> Prior:
        return build_prior(self.basis, self.domain, self.covar_module, self.mean_module)

    def _gaussian(self) -> Gaussian:
        """The posterior without constraints, on the standardised scale."""
        return self._condition(self._prior(), self._rows.X, self._rows.y, self._noise())

    def _noise(self) -> DiagLinearOperator:
        return self.likelihood._shaped_noise_covar(self._rows.y.shape, self._rows.X)

    def _condition(self, prior: Prior, X: Tensor, y: Tensor, noise: DiagLinearOperator) -> Gaussian:
        return condition(prior, *self._data(X, y, noise))

    def _data(self, X: Tensor, y: Tensor, noise: DiagLinearOperator) -> tuple[Data, Tensor]:
        """Standardised rows and their noise level. The rows keep their sums while they stay the same."""
        level, weights = split_noise(noise, self._spread**2)
        known = getattr(self.likelihood.noise_covar, "weights", None)
        if known is not None and weights is not None:
            level, weights = self.likelihood.noise[0] / self._spread**2, known
        level = level * (self._spread / self._scale).square()
        sources = [X, y, self._loc, self._scale, *([] if weights is None else [weights])]
        if not (torch.is_grad_enabled() and any(source.requires_grad for source in sources)):
            kept = self._data_cache.entries(sources)
            if "data" not in kept:
                with torch.inference_mode(False), torch.no_grad():
                    fixed = None if weights is None else weights.clone()
                    kept["data"] = Data(X.clone(), (y - self._loc) / self._scale, fixed, self._group)
            return kept["data"], level
        if self._group is not None:
            raise UnsupportedError("Sharded rows carry no gradients. Detach the data, and learn one noise level.")
        return Data(X, (y - self._loc) / self._scale, weights), level

    def _checked(self, basis: Any) -> HatBasis:
        if not isinstance(basis, HatBasis):
            raise InputError(f"basis must be a HatBasis, not {type(basis).__name__}. Try HatBasis({{0: knots}}).")
        X = self._rows.X
        if max(basis.active_dims, default=0) >= X.shape[1]:
            raise InputError(f"The basis uses input {basis.active_dims[-1]}, but the inputs are 0 to {X.shape[1] - 1}.")
        return basis.to(X.device)

    def _covering(self, rows: Observations, domain: Tensor, basis: HatBasis) -> tuple[Tensor, HatBasis]:
        extent = rows.extent(self._group)
        if self._domain_given:
            observations.check_inside(extent, domain, rows.X)
            return domain, basis
        domain = torch.stack([torch.minimum(domain[0], extent[0]), torch.maximum(domain[1], extent[1])])
        return domain, complete_basis(observations.stretch(basis, domain), self.shape_constraints, domain)

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Load parameters and knots, whatever their number. A failure changes nothing."""
        return load_or_keep(self, state_dict, strict, assign)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        move = device_only(fn)
        super()._apply(move)
        rows = self._rows
        self._rows = Observations(move(rows.X), move(rows.y), None if rows.variances is None else move(rows.variances))
        if hasattr(self, "_basis"):
            self._basis = self._basis.to(self.domain.device)
        return self

    def _save_to_state_dict(self, destination: MutableMapping[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        write_basis(self.basis, destination, prefix, self.domain.device)

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: Any, strict: bool, missing: list[str], *rest: Any
    ) -> None:
        domain, basis = state.get(prefix + "domain", self.domain), read_basis(state, prefix)
        if domain.shape != self.domain.shape:
            raise InputError(f"The state has {domain.shape[-1]} inputs, and this model {self.domain.shape[1]}.")
        if basis is None:
            missing += basis_keys(prefix)
        else:
            domain = domain.to(self.domain)
            basis = complete_basis(self._checked(basis), self.shape_constraints, domain)
            domain, self._basis = self._covering(self._rows, domain, basis)
            self._has_knots, state[prefix + "domain"] = self._has_knots or bool(basis.active_dims), domain
        own = {key: value for key, value in state.items() if key not in basis_keys(prefix)}
        super()._load_from_state_dict(own, prefix, metadata, strict, missing, *rest)


def _likelihood(given: Any, rows: Observations, scale: Tensor) -> gpytorch.likelihoods.Likelihood:
    if given is None:
        return LearntLikelihood(scale.square()) if rows.variances is None else given_likelihood(rows.variances)
    if rows.variances is not None:
        raise InputError("train_Yvar and likelihood both set the noise. Pass one of them.")
    kinds = (gpytorch.likelihoods.GaussianLikelihood, gpytorch.likelihoods.FixedNoiseGaussianLikelihood)
    if not isinstance(given, kinds) or given.noise.shape not in ((1,), rows.y.shape):
        raise InputError(
            "likelihood must be a GaussianLikelihood, or a FixedNoiseGaussianLikelihood with a variance "
            "for each row, without a batch shape."
        )
    return given

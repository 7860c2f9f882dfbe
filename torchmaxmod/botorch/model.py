"""The model that stands in for `SingleTaskGP`."""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import gpytorch
import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms import Normalize, Standardize
from torch import Tensor

from torchmaxmod._inputs import as_count, as_table, as_tensor, check_finite
from torchmaxmod._types import Table
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.botorch.bank import Bank, BankModel, OwnUnits, check_observations
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import as_constraints
from torchmaxmod.constraints.shapes import Bounded, Slope
from torchmaxmod.errors import UnsupportedError
from torchmaxmod.fitting.fit import run
from torchmaxmod.maxmod.history import History
from torchmaxmod.maxmod.options import Options
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.problem.problem import Encoded


class MaxModGP(BankModel, ConstrainedGP, GPyTorchModel):  # type: ignore[misc]
    """A `ConstrainedGP` for BoTorch. `fit_gpytorch_mll` runs MaxMod, and adds knots for optimisation.

    Args:
        train_X: `n x D`.
        train_Y: `n x 1`.
        constraints: The shape, in the units of `train_X` and `train_Y` whatever the transforms.
        train_Yvar: `n x 1` known noise variances.
        likelihood: As in `ConstrainedGP`.
        covar_module: As in `ConstrainedGP`.
        mean_module: As in `ConstrainedGP`.
        outcome_transform: `Standardize` or `None`. The model standardises by itself either way.
        input_transform: `Normalize` or `None`. Its `bounds`, if given, are the domain.
        domain: The search space, `2 x D`. By default the unit cube if it holds the data, and otherwise
            the data's range and a quarter more on each side. Outside it, the model is flat.
        basis: Knots that every fit starts from.
        structure: As in `fit_maxmod`.
        max_knots: The budget, with the knots for optimisation; by default 512, or 16 for each input.
        num_samples: The size of the bank of draws.
        seed: Of the bank. By default it comes from torch's global generator, so models in a list differ.
        extrapolation: `"flat"` or `"linear"`.
        solver: As in `ConstrainedGP`.

    Attributes:
        history: The rounds of the last fit.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        constraints: Sequence[ShapeConstraint] = (),
        train_Yvar: Tensor | None = None,
        likelihood: gpytorch.likelihoods.Likelihood | None = None,
        covar_module: gpytorch.kernels.Kernel | None = None,
        mean_module: gpytorch.means.Mean | None = None,
        outcome_transform: Any = None,
        input_transform: Any = None,
        *,
        domain: Table | None = None,
        basis: HatBasis | None = None,
        structure: str = "auto",
        max_knots: int | None = None,
        num_samples: int = 512,
        seed: int | None = None,
        extrapolation: str = "flat",
        solver: str = "auto",
    ) -> None:
        _check_transform(outcome_transform, Standardize, "train_Y")
        _check_transform(input_transform, Normalize, "train_X")
        as_count(num_samples, "num_samples", 2)
        if extrapolation == "raise":
            raise UnsupportedError('BoTorch looks outside the domain, so use extrapolation="flat" or "linear".')
        X, given = (
            train_X.X if isinstance(train_X, Encoded) else as_table(as_tensor(train_X, "train_X")),
            domain is not None,
        )
        check_finite(X, "train_X")
        ConstrainedGP.__init__(
            self,
            train_X,
            train_Y,
            constraints,
            train_Yvar=train_Yvar,
            basis=basis,
            covar_module=covar_module,
            domain=domain if given else _search_space(X, input_transform, basis),
            mean_module=mean_module,
            likelihood=likelihood,
            extrapolation=extrapolation,
            solver=solver,
        )
        self.state = dataclasses.replace(self.state, problem=dataclasses.replace(self.problem, domain_given=given))
        self._first_basis = self.basis
        self.structure, self.max_knots, self.num_samples = structure, max_knots, num_samples
        self.seed = int(torch.randint(2**31, (), device="cpu")) if seed is None else seed
        self.outcome_transform = OwnUnits()
        self.history: History | None = None
        self._search_options()  # so that a bad option is refused now

    @classmethod
    def construct_inputs(cls, training_data: Any, **options: Any) -> dict[str, Any]:
        """The constructor's arguments from a BoTorch data set, for Ax."""
        Y = training_data.Y
        scaled = [c for c in as_constraints(options.get("constraints")) if isinstance(c, Bounded | Slope)]
        if scaled and len(Y) > 1 and abs(Y.mean()) < 1e-6 and min(abs(Y.std(correction=k) - 1) for k in (0, 1)) < 1e-6:
            raise UnsupportedError(
                f"{scaled[0]} is in the metric's units, but Ax has standardised the metric. Leave StandardizeY, "
                "Winsorize and BilogY out of its transforms."
            )
        return {**super().construct_inputs(training_data), **options}

    def __call__(self, X: Any) -> Any:  # type: ignore[override]
        return ConstrainedGP.forward(self, X)

    def forward(self, X: Any) -> Any:
        """Refuses: BoTorch calls `forward` directly only to compute Gaussian results from the prior."""
        raise UnsupportedError(
            "loo_cv and other closed forms built on model.forward would drop the constraints. Refit on each "
            "fold instead. For the marginal likelihood, call model(train_X) in training mode."
        )

    def custom_fit(
        self, mll: gpytorch.mlls.MarginalLogLikelihood, **options: Any
    ) -> gpytorch.mlls.MarginalLogLikelihood:
        """What `fit_gpytorch_mll` calls. Its options for optimisers do not apply, and are refused."""
        if used := [name for name, value in options.items() if value]:
            raise UnsupportedError(f"MaxModGP fits by MaxMod, which takes no {used[0]}. Give its options to MaxModGP.")
        if type(mll) is not gpytorch.mlls.ExactMarginalLogLikelihood:
            raise UnsupportedError(f"MaxModGP does not fit by {type(mll).__name__}. Use ExactMarginalLogLikelihood.")
        # Knots placed for an earlier incumbent would pile up, so only the kernel carries over from an earlier fit.
        start = self.problem.completed(self._first_basis, stretched=True)
        self.history = run(self, start, self._search_options(), False)
        return mll.eval()

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> BankModel:  # type: ignore[override]
        """A model that has also seen `Y` at `X`, with the same knots and hyperparameters.

        Plain `q x D` observations are added exactly. Batched ones, and those that need gradients, reweight
        the bank of draws, which keeps the shape and is approximate.
        """
        check_observations(X, Y)
        known = self.problem.rows.variances
        weighted = known is None and (noise is not None or self.likelihood.noise.numel() > 1)
        if X.ndim > 2 or Y.ndim > 2 or X.requires_grad or Y.requires_grad or weighted:
            return super().condition_on_observations(X, Y, noise)
        if known is not None:
            added = self.solution().noise if noise is None else noise.reshape(-1)
            known = torch.cat([known, added.to(known).expand(len(X))])
        model = copy.deepcopy(self)
        model.set_train_data(
            torch.cat([self.problem.rows.X, X]), torch.cat([self.problem.rows.y, Y[:, 0]]), False, train_Yvar=known
        )
        return model

    def _search_options(self) -> Options:
        budget = max(512, 16 * self.domain.shape[1]) if self.max_knots is None else self.max_knots
        return Options(
            self.structure,
            max_knots=budget,
            solver=self.solver,
            given_basis=bool(self._first_basis.axes),
            optimising=True,
        )

    def _options(self) -> dict[str, Any]:
        names = ("structure", "max_knots", "num_samples", "seed")
        return {
            **{k: v for k, v in super()._options().items() if k != "family"},
            **{name: getattr(self, name) for name in names},
        }

    def _bank(self) -> Bank:
        coefficients = self.draws(self.num_samples, self.seed).coefficients
        return Bank(functools.partial(_at, self.points, self.paths(), coefficients), self.solution().noise)


def _at(points: Any, paths: Any, coefficients: Tensor, X: Tensor) -> Tensor:
    X = points(X)
    return paths(coefficients, X).to(X.dtype)


def _parts(transform: Any) -> list[Any]:
    chained = isinstance(transform, torch.nn.ModuleDict)
    return list(transform.values()) if chained else [] if transform is None else [transform]


def _check_transform(transform: Any, kind: type, what: str) -> None:
    for part in _parts(transform):
        if type(part) is not kind or getattr(part, "reverse", False):
            raise UnsupportedError(
                f"{type(part).__name__} would change what the constraints mean. MaxModGP takes {kind.__name__} "
                f"only: transform {what} yourself, and state the constraints on that scale."
            )


def _search_space(X: Tensor, transform: Any, basis: HatBasis | None) -> Tensor:
    low, high = X.detach().amin(0), X.detach().amax(0)
    unit = torch.stack([torch.zeros_like(low), torch.ones_like(low)])
    pad = torch.where(high > low, high - low, low.abs().clamp_min(1)) / 4
    box = unit if (low >= 0).all() and (high <= 1).all() else torch.stack([low - pad, high + pad])
    for part in _parts(transform):
        if not part.learn_bounds:
            dims, bounds = getattr(part, "indices", slice(None)), part.bounds.to(box)
            box[:, dims] = bounds if bounds.shape[-1] < X.shape[1] else bounds[:, dims]
    box = torch.stack([torch.minimum(box[0], low), torch.maximum(box[1], high)])
    for dim, knots in basis.knots.items() if isinstance(basis, HatBasis) else ():
        box[:, dim : dim + 1] = knots[[0, -1], None]
    return box

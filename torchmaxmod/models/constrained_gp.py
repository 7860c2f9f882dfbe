"""The shape-constrained Gaussian process."""

import functools
import math
import numbers
import os
import warnings
from collections.abc import Sequence
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor

from torchmaxmod import _limits
from torchmaxmod._cache import Cache
from torchmaxmod._inputs import as_points, as_tensor, check_choice, check_columns, check_count, column_names
from torchmaxmod._modules import clip
from torchmaxmod.basis import evaluation, functions
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.base import Rows, ShapeConstraint
from torchmaxmod.constraints.shapes import value_limits
from torchmaxmod.constraints.system import RowSystem
from torchmaxmod.errors import InputError, MaxModWarning, SamplingWarning, ShapeWarning, UnsupportedError
from torchmaxmod.inference import sampler
from torchmaxmod.inference.gaussian import Gaussian
from torchmaxmod.inference.mode import Mode, find_mode
from torchmaxmod.layers.frozen import Frozen
from torchmaxmod.models import report, saving
from torchmaxmod.models.hat_gp import HatGP
from torchmaxmod.models.observations import Observations
from torchmaxmod.models.posterior import Posterior
from torchmaxmod.qp.solve import check_solver


class ConstrainedGP(HatGP):
    """A Gaussian process on a hat basis whose MAP and draws have a given shape at every point.

    Everything passed in or returned is in the user's units, the likelihood's noise included. Only
    `covar_module` and `mean_module` work on the inside scale: they see all `D` inputs mapped from
    `domain` to the unit cube, and standardised targets. The model computes in float64.

    Args:
        train_X: `n x D` inputs: a tensor, an array, a list or a DataFrame.
        train_Y: `n` or `n x 1` targets.
        constraints: What is known of the shape.
        train_Yvar: Known noise variances, one for all rows or one for each. A zero means that the row is
            interpolated exactly. By default one noise level is learnt.
        domain: `2 x D` lower and upper limits of the inputs; by default the range of the knots, or of the data.
        basis: The knots. By default there are none yet, and `fit_maxmod` chooses them.
        covar_module: Any GPyTorch kernel. Products over the inputs, such as `RBFKernel`,
            `ProductMaternKernel` and the default, allow large grids.
        mean_module: Any GPyTorch mean; by default a constant.
        likelihood: A GPyTorch Gaussian likelihood, in place of the default or of `train_Yvar`.
        standardize: Whether kernel and mean describe standardised targets.
        extrapolation: Outside `domain`: `"flat"`, `"linear"` or `"raise"`.
        solver: The QP back end: `"daqp"`, `"qpth"`, or `"auto"` for qpth on an accelerator only.
        process_group: A `torch.distributed` group whose ranks each pass their own rows.
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        constraints: Sequence[ShapeConstraint] = (),
        *,
        train_Yvar: Any = None,
        domain: Any = None,
        basis: HatBasis | None = None,
        covar_module: gpytorch.kernels.Kernel | None = None,
        mean_module: gpytorch.means.Mean | None = None,
        likelihood: gpytorch.likelihoods.Likelihood | None = None,
        standardize: bool = True,
        extrapolation: str = "flat",
        solver: str = "auto",
        process_group: Any = None,
    ) -> None:
        check_choice(extrapolation, "extrapolation", ("flat", "linear", "raise"))
        check_solver(solver)
        rows = Observations.of(train_X, train_Y, train_Yvar)
        if process_group is not None and rows.variances is not None and (rows.variances == 0).any():
            raise UnsupportedError("Sharded rows cannot be interpolated exactly. Give positive train_Yvar.")
        super().__init__(
            rows, constraints, domain, basis, covar_module, mean_module, likelihood, standardize, process_group
        )
        self._names = column_names(train_X)
        self.extrapolation, self.solver, self._cache = extrapolation, solver, Cache()

    def predict(self, X: Any) -> Tensor:
        """The MAP at `X`: `... x D -> ...`.

        It is always differentiable in `X`. In training mode, gradients also flow through the QP to the
        hyperparameters and the data; in eval mode the solution is kept between calls.
        """
        X = self._points(X)
        self._require_knots()
        if self.training and torch.is_grad_enabled():
            coefficients = self._solve()[2].coefficients
        else:
            coefficients = self._solution()[2].coefficients
        return self._paths()(coefficients, X).to(X.dtype)

    def sample(self, X: Any, num_samples: int, *, seed: int = 0) -> Tensor:
        """Posterior paths at `X`: `... x D -> num_samples x ...`, differentiable in `X`.

        The same `num_samples` and `seed` give the same paths, wherever they are evaluated. They are kept
        until the data, the basis or a hyperparameter changes.
        """
        if not isinstance(num_samples, numbers.Number):
            raise InputError("sample takes the points first, then the number of paths: sample(X, 512).")
        X = self._points(X)
        return self._paths()(self._draws(num_samples, seed).coefficients, X).to(X.dtype)

    def posterior(self, X: Any, observation_noise: Any = False, *, num_samples: int = 1024, seed: int = 0) -> Posterior:
        """The mean, variance and quantiles at `X`, from the paths that `sample` returns.

        Args:
            X: `... x D`.
            observation_noise: `True` describes new observations: it adds the learnt noise, or the mean
                of `train_Yvar`. A tensor gives the variance at each point.
            num_samples: The number of draws.
            seed: Their seed.
        """
        X = self._points(X)
        check_count(num_samples, "num_samples", 2)
        noise, draws = self._new_noise(observation_noise, X.shape[:-1]), self._draws(num_samples, seed)
        return Posterior(self._paths(), draws.coefficients, X, noise, draws.diagnostics)

    @property
    def coefficients(self) -> Tensor:
        """The MAP's coefficients on `basis`, in the user's units."""
        return self._scale * self._solution()[2].coefficients + functions.constant(self.basis, self._loc)

    def check_constraints(self) -> report.ConstraintReport:
        """Check the MAP against each constraint at the knots, which settles it for every point."""
        return report.check_constraints(self, self._solution()[2].coefficients)

    def summary(self, names: Sequence[str] | None = None) -> str:
        """A table of the active inputs, with their blocks, knots and effects; `names` labels the inputs."""
        gaussian, _, mode = self._solution()
        return report.summary(self, gaussian, mode.coefficients, float(self._typical_noise()), names)

    def freeze(self) -> torch.nn.Module:
        """The MAP as a small module that needs no solver and that `torch.export` takes.

        An exported graph cannot raise, so `extrapolation="raise"` becomes `"flat"`.
        """
        return Frozen(
            self.basis, self.coefficients, value_limits(self.shape_constraints), self.extrapolation == "linear"
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write the model, data included, atomically to a file that loads with `weights_only=True`."""
        saving.save(self, path, self._options())

    @classmethod
    def load(cls, path: str | os.PathLike, *, device: torch.device | str = "cpu", **parts: Any) -> Self:
        """Read a saved model, in eval mode. No code from the file is run.

        Args:
            path: The file.
            device: Where to put the model.
            **parts: Classes of your own are not in the file. Pass them again, as `constraints`,
                `covar_module`, `mean_module` or `likelihood`, and their parameters are restored.
                `solver` overrides the saved back end.
        """
        return saving.load(cls, path, torch.device(device), parts)

    def _options(self) -> dict[str, Any]:
        """The constructor's options that a file must hold."""
        return {"extrapolation": self.extrapolation, "solver": self.solver}

    def _points(self, X: Any) -> Tensor:
        check_columns(X, self._names)
        X = as_points(X, self.domain.shape[1], self.domain.device)
        if self.extrapolation == "raise":
            box = self.domain.to(X.dtype)
            outside = ((box[0] > X) | (box[1] < X)).nonzero()
            if len(outside):
                *row, dim = outside[0].tolist()
                raise InputError(
                    f"X{row} is outside the domain: input {dim} must lie in [{box[0, dim]:g}, {box[1, dim]:g}]. "
                    'Pass a wider domain, or extrapolation="flat".'
                )
        return X

    def _paths(self) -> Any:
        """The map from standardised coefficients and points to values, fixed at the present state."""
        linear = self.extrapolation == "linear"
        limits = value_limits(self.shape_constraints)
        return functools.partial(_evaluate, self.basis, float(self._loc), float(self._scale), limits, linear)

    def _require_knots(self) -> None:
        if not self._has_knots:
            message = "The model has no knots yet, so it is a constant. Call fit_maxmod(model), or pass basis=."
            warnings.warn(message, MaxModWarning, stacklevel=3)

    def _system(self) -> RowSystem:
        rows, extra = self._rows, []
        if rows.variances is not None and (exact := rows.variances == 0).any():
            if torch.is_grad_enabled() and (rows.X.requires_grad or rows.y.requires_grad):
                raise UnsupportedError("Exact observations carry no gradients. Detach them, or allow a little noise.")
            what = "The number of exact observations times knots"
            _limits.check(int(exact.sum()) * self.basis.size, _limits.WORKING_ENTRIES, what, "Allow a little noise.")
            values = rows.y[exact].detach()
            extra = [("the exact observations", Rows(self.basis(rows.X[exact].detach()), lower=values, upper=values))]
        loc, scale = float(self._loc), float(self._scale)
        return RowSystem(
            self.basis, self.shape_constraints, self.domain.device, loc, scale, extra, self._spread / scale
        )

    def _solve(self) -> tuple[Gaussian, RowSystem, Mode]:
        gaussian, system = self._gaussian(), self._system()
        return gaussian, system, find_mode(gaussian, system, self.solver)

    def _kept(self) -> dict[Any, Any]:
        rows = self._rows
        sources: list[Any] = [rows.X, rows.y, rows.variances, self.basis, self.solver, repr(self.shape_constraints)]
        modules: list[Any] = [self]
        for module in modules:  # grows as it is walked; this runs at every call, and `modules()` is slow
            modules += [child for child in module._modules.values() if child is not None]
            sources += [*module._parameters.values(), *module._buffers.values()]
            sources += [vars(module).get("nu"), vars(module).get("noise")]  # GPyTorch keeps these unregistered
        return self._cache.entries(sources + modules[1:])

    def _solution(self) -> tuple[Gaussian, RowSystem, Mode]:
        kept = self._kept()
        if "solution" not in kept:
            with torch.inference_mode(False), torch.no_grad():  # later calls may want gradients in X
                kept["solution"] = self._solve()
                message = report.contradiction(*kept["solution"])
            if message:
                warnings.warn(message, ShapeWarning, stacklevel=3)
        return kept["solution"]

    def _draws(self, count: int, seed: int) -> sampler.Draws:
        check_count(count, "num_samples")
        check_count(seed, "seed", 0)
        self._require_knots()
        kept = self._kept().setdefault("draws", {})
        if (count, seed) not in kept:
            with torch.inference_mode(False):
                draws = sampler.sample(*self._solution(), int(count), int(seed), self.solver)
            if len(kept) >= 4:
                del kept[next(iter(kept))]
            kept[count, seed], found = draws, draws.diagnostics
            if found.poor:
                message = (
                    f"The draws have the shape but mix poorly: {count} are worth {found.effective_size:.0f}, and "
                    f"R-hat is {found.r_hat:.2f}, so intervals may be too narrow. The data may press hard on a "
                    "constraint. Ask for more draws, allow more noise, or use fewer knots."
                )
                warnings.warn(message, SamplingWarning, stacklevel=3)
        return kept[count, seed]

    def _typical_noise(self) -> Tensor:
        """The noise variance of a new observation, in the user's units."""
        noise = self.likelihood.noise.detach()
        if self._group is None or isinstance(self.likelihood, gpytorch.likelihoods.GaussianLikelihood):
            return noise.mean()
        return self._solution()[0].data.mean_variance * self._spread**2

    def _new_noise(self, observation_noise: Any, shape: torch.Size) -> Tensor | None:
        if isinstance(observation_noise, bool):
            return self._typical_noise() if observation_noise else None
        noise = as_tensor(observation_noise, "observation_noise", self.domain.device).double()
        fits = noise.ndim <= len(shape) and all(
            a in (1, b) for a, b in zip(noise.shape[::-1], shape[::-1], strict=False)
        )
        if not fits or not ((noise >= 0) & (noise < math.inf)).all():
            raise InputError(f"observation_noise must be True, False or finite variances for {tuple(shape)} points.")
        return noise


def _evaluate(
    basis: HatBasis,
    loc: float,
    scale: float,
    limits: tuple[float, float],
    linear: bool,
    coefficients: Tensor,
    X: Tensor,
) -> Tensor:
    values = loc + scale * evaluation.evaluate(basis, coefficients, X.double(), linear)
    return values if linear or limits == (-math.inf, math.inf) else clip(values, *limits)

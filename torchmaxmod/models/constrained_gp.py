"""The shape-constrained Gaussian process."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Mapping, MutableMapping, Sequence
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common import settings, size_limits
from torchmaxmod.common.arguments import as_count, check_choice, plain
from torchmaxmod.common.cache import Cache
from torchmaxmod.common.modules import device_only, load_or_keep, outside_inference_mode
from torchmaxmod.common.types import Domain, Group, Numbers, Table
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.errors import InputError, MaxModWarning, UnsupportedError
from torchmaxmod.gp.hyperparameters import Hyperparameters
from torchmaxmod.gp.leave_one_out import LeaveOneOut, as_given
from torchmaxmod.gp.noise import default_likelihood
from torchmaxmod.gp.prior import check_modules
from torchmaxmod.gp.solution import Solution, solve
from torchmaxmod.kernels.modules import AnovaKernel
from torchmaxmod.kernels.placement import Placement
from torchmaxmod.models import report, saving
from torchmaxmod.models.answers import Answers, sources
from torchmaxmod.models.crossing import Crossing, checked_target, crossing, direction_of, starting_points
from torchmaxmod.models.files import File
from torchmaxmod.models.freezing import frozen
from torchmaxmod.models.marginal import HatNormal, prior_at
from torchmaxmod.models.new_rows import NewRows
from torchmaxmod.models.posterior import Posterior, central_levels
from torchmaxmod.models.queries import EXTRAPOLATIONS, Query, checked_points
from torchmaxmod.models.sensitivity import Sensitivity
from torchmaxmod.models.state import State
from torchmaxmod.paths.paths import Paths
from torchmaxmod.problem.encoding import encode
from torchmaxmod.problem.problem import Problem
from torchmaxmod.qp.solve import check_solver

# What users of other libraries look for on a model, and where it is here.
ELSEWHERE = {
    "fit": "Call fit_maxmod(model), or use torchmaxmod.sklearn.MaxModRegressor.",
    "num_outputs": "With BoTorch, use torchmaxmod.botorch.MaxModGP.",
}


class ConstrainedGP(gpytorch.models.GP):
    """A Gaussian process on a hat basis whose MAP and draws have a given shape at every point.

    Everything passed in or returned is in the user's units, the likelihood's noise included. Only
    `covar_module` and `mean_module` work on the inside scale: they see all `D` inputs mapped from
    `domain` to the unit cube, and standardised targets. The model computes in float64.

    Args:
        train_X: `n x D` inputs: a tensor, an array, a list, or a table of pandas, polars or Arrow.
        train_Y: `n` or `n x 1` targets; or with `output_axis`, `n x T`.
        constraints: What is known of the shape.
        output_axis: A name and `T` values, such as `("t", times)`, if each row of `train_Y` is a curve along those; NaN
            marks a gap. The axis is one more input, which constraints may name. Answers at `... x D` points are then
            `... x T`, and points that have the axis as a further column get one value each.
        family: The distribution of an observation: `"gaussian"`, `"lognormal"` or `"student"`, or `"auto"` to let
            the fit choose among those; `"gamma"` for positive amounts, `"tweedie"` for amounts with zeros and `"beta"`
            for shares; `"binomial"`, `"poisson"` or `"negative_binomial"` for counts; `"ordinal"` for classes 0, 1, 2
            and so on. Predictions and constraints describe the expected response: a mean, a chance, or a rate for one
            unit of exposure.
        link: `"log"` if effects multiply, or `"identity"` if they add; by default the family's own. The identity
            takes every constraint.
        noise: `"constant"`; `"varying"`, for a variance that the fit learns as a smooth function of the mean and the
            inputs; or `"auto"`, which takes that only if the errors show it, and also lets new observations follow the
            errors' form and the range of y. That is the default. Where the noise cannot vary, it means constant.
        censoring: For each row, -1 if the true value is at most `train_Y`, 1 if it is at least that, and else 0. It
            goes with `"gaussian"`, `"lognormal"`, `"student"` and `"auto"`.
        train_Yvar: Known noise variances, one for all rows or one for each. A zero means that the row is
            interpolated exactly. By default one noise level is learnt.
        train_gradients: `n x D` observed derivatives of y, in the user's units, with NaN where there is none. They may
            be exact or noisy: the fit learns a noise for those along each input. They go with `"gaussian"`,
            `"lognormal"` and `"auto"`.
        groups: A label for each row, such as its subject, batch or site. Rows with one label share an error, whose
            size the fit learns. They are left out together, and predictions and bands are of the function without it.
            A new observation is one of a new group.
        trials: Under `"binomial"`, what each row's successes are out of; by default 1.
        exposure: For other counts and for amounts, the time or size that each row was observed for; by default 1.
        categorical: Columns whose numbers are codes of unordered levels. A DataFrame's types speak for themselves.
        missing: `"raise"`, or `"level"` to give the gaps of an input a level of their own. A gap in a column that had
            none then gets the average effect, with a wider band.
        domain: `2 x D` lower and upper limits of the inputs; by default the range of the knots, or of the data. Or
            `{column: (low, high)}` for some columns, where an end may be `None`.
        basis: The knots. By default there are none yet, and `fit_maxmod` chooses them.
        covar_module: Any GPyTorch kernel. Products over the inputs, such as `RBFKernel`,
            `ProductMaternKernel` and the default, allow large grids.
        mean_module: Any GPyTorch mean; by default a constant.
        likelihood: A GPyTorch Gaussian likelihood, in place of the default or of `train_Yvar`.
        standardize: Whether kernel and mean describe standardised targets.
        extrapolation: Outside `domain`: `"trend"` goes on as the function did inside, with growing doubt, and keeps
            bounds, monotonicity and slope limits; or `"flat"`, `"linear"` or `"raise"`.
        solver: The QP back end: `"daqp"`, `"qpth"`, or `"auto"` for qpth on an accelerator only.
        process_group: A `torch.distributed` group whose ranks each pass their own rows.
    """

    @outside_inference_mode()
    def __init__(
        self,
        train_X: Table,
        train_Y: Numbers,
        constraints: Sequence[ShapeConstraint] = (),
        *,
        output_axis: tuple[str, Numbers] | None = None,
        family: str = "gaussian",
        link: str | None = None,
        noise: str | None = None,
        censoring: Numbers | None = None,
        train_Yvar: Numbers | None = None,
        train_gradients: Table | None = None,
        groups: Table | None = None,
        trials: Numbers | None = None,
        exposure: Numbers | None = None,
        categorical: Iterable[int | str] = (),
        missing: str = "raise",
        domain: Domain | None = None,
        basis: HatBasis | None = None,
        covar_module: gpytorch.kernels.Kernel | None = None,
        mean_module: gpytorch.means.Mean | None = None,
        likelihood: gpytorch.likelihoods.Likelihood | None = None,
        standardize: bool = True,
        extrapolation: str = "trend",
        solver: str = "auto",
        process_group: Group = None,
    ) -> None:
        check_choice(extrapolation, "extrapolation", EXTRAPOLATIONS)
        check_solver(solver)
        problem = encode(
            train_X,
            train_Y,
            constraints,
            family=family,
            link=link,
            noise=noise,
            censoring=censoring,
            train_Yvar=train_Yvar,
            train_gradients=train_gradients,
            groups=groups,
            trials=trials,
            exposure=exposure,
            categorical=categorical,
            missing=missing,
            domain=domain,
            basis=basis,
            standardize=standardize,
            group=process_group,
            output_axis=output_axis,
        )
        self._check_outcomes(problem)
        super().__init__()
        device, self._sums, self._cache = problem.domain.device, Cache(), Cache()
        self.state, self._extrapolation, self.solver = State.of(problem, basis), extrapolation, solver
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
    def basis(self) -> HatBasis:
        """The basis. A new one can be assigned; it gains any knots that the constraints need."""
        return self.state.basis

    @basis.setter
    def basis(self, basis: HatBasis) -> None:
        self.state = dataclasses.replace(State.of(self.problem, basis), batch_rows=self.state.batch_rows)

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

    @property
    def extrapolation(self) -> str:
        """What the function does past the domain. It can be assigned.

        A constraint of your own says nothing of the points there, so `"trend"` could break it, and means `"flat"`.
        """
        if self._extrapolation == "trend" and (self.state.predates_trends or self.problem.has_own_constraints):
            return "flat"
        return self._extrapolation

    @extrapolation.setter
    def extrapolation(self, choice: str) -> None:
        check_choice(choice, "extrapolation", EXTRAPOLATIONS)
        self._extrapolation, self.state = choice, dataclasses.replace(self.state, predates_trends=False)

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
        groups: Table | None = None,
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
            groups: The new labels, for a model that was built with some; by default the old.
        """
        given = NewRows(inputs, targets, train_Yvar, trials, exposure, censoring, train_gradients, groups)
        self._take_rows(self.state.with_rows(*given.in_place_of(self.problem, strict)))

    def add_data(
        self,
        X: Table,
        y: Numbers,
        *,
        train_Yvar: Numbers | None = None,
        trials: Numbers | None = None,
        exposure: Numbers | None = None,
        censoring: Numbers | None = None,
        train_gradients: Table | None = None,
        groups: Table | None = None,
    ) -> None:
        """Append rows, keeping the knots, the hyperparameters and the scale of y. The options are of the new rows.

        Under normal noise only the new rows are summed over, unless they widen the domain or share errors. The draws
        keep their sets of hyperparameters until the rows have grown by a quarter.
        """
        if (
            self.problem.rows.variances is None
            and self.likelihood.noise.numel() > 1
            or self.hyperparameters.has_weights
        ):
            raise UnsupportedError("This model's likelihood has a weight for each row. Build a new one on all rows.")
        given, old = NewRows(X, y, train_Yvar, trials, exposure, censoring, train_gradients, groups), self.answers()
        known = self.hyperparameters.known_data()
        self._take_rows(self.state.with_rows(*given.appended_to(self.problem)))
        self.hyperparameters.carry_over(known, self.problem)
        self.answers().carry_over(old)

    def _take_rows(self, state: State) -> None:
        self.state = state
        if (variances := self.problem.rows.variances) is not None:
            self.likelihood.noise_covar.noise = variances

    def forward(self, X: Table) -> HatNormal:
        """The prior at `X`, on the link's scale, for the marginal likelihood. Training mode only."""
        if not self.training:
            raise UnsupportedError(
                "model(X) in eval mode would be a Gaussian, which drops the constraints. Use model.predict(X), "
                "model.posterior(X) or model.sample(X, n); or call model.train() for the marginal likelihood."
            )
        X = self.problem.columns.rows(X, self.domain.device)
        self.state = self.state.trained_on(X)
        return prior_at(X, self.problem, self.basis, self.hyperparameters)

    def predict(self, X: Table) -> Tensor:
        """The MAP at `X`: `... x D -> ...`.

        It is always differentiable in `X`. In training mode, gradients also flow through the QP to the
        hyperparameters and the data; in eval mode the solution is kept between calls.
        """
        query = self._query(X)
        self._check_ready(is_training := self.training and torch.is_grad_enabled())
        if is_training:
            solution = solve(self.problem, self.basis, self.hyperparameters, self.solver)
            paths = Paths.of(solution, self.extrapolation)
        else:
            solution, paths = query.answers.solution, query.answers.paths()
        return query.suited(paths)(solution.mode.coefficients, query.X).to(query.dtype)

    def sample(self, X: Table, num_samples: int, *, seed: int = 0, method: str = "auto") -> Tensor:
        """Posterior paths at `X`: `... x D -> num_samples x ...`, differentiable in `X`.

        The same `num_samples` and `seed` give the same paths, wherever they are evaluated. They are kept
        until the data, the basis or a hyperparameter changes. `method` is as in `posterior`.
        """
        if np.ndim(plain(num_samples)):
            raise InputError("sample takes the points first, then the number of paths: sample(X, 512).")
        query = self._query(X)
        X, answers = query.X, query.answers
        values = as_count(num_samples, "num_samples") * X.shape[:-1].numel()
        size_limits.check(
            values,
            size_limits.VALUES,
            "The number of paths times points",
            "Pass the points in parts, or use posterior.",
        )
        self._check_ready()
        draws = answers.draws(num_samples, seed, method)
        return draws.paths(query.suited(answers.paths()))(draws.coefficients, X).to(query.dtype)

    def posterior(
        self,
        X: Table,
        observation_noise: bool | Numbers = False,
        *,
        num_samples: int = 1024,
        seed: int = 0,
        trials: Numbers | None = None,
        exposure: Numbers | None = None,
        derivative: int | str | None = None,
        average: Iterable[int | str] = (),
        method: str = "auto",
    ) -> Posterior:
        """The mean, variance and quantiles at `X`, from the paths that `sample` returns.

        Args:
            X: `... x D`.
            observation_noise: `True` describes new observations: it adds the learnt noise there, or the mean
                of `train_Yvar`. A tensor gives the variance at each point.
            num_samples: The number of draws.
            seed: Their seed.
            trials: For new binomial observations, what they are out of; by default 1.
            exposure: For other new counts and for amounts, their exposure; by default 1.
            derivative: An input. The result then describes the slope along it, in units of y for each of its own.
            average: Categories. The result then describes the function averaged over the levels that the training rows
                have, each counted once. The values of `X` in those columns play no part.
            method: `"truncated"` is the paper's posterior: the Gaussian at the fitted hyperparameters, cut down to the
                functions with the shape. After `fit_maxmod` with the default kernel, `"auto"` averages over the
                hyperparameters, adds what the basis misses, and moves each draw to the nearest function with the
                shape. With a kernel of your own, or one that you trained, it is `"truncated"`.
        """
        query = self._query(X)
        X, answers = query.X, query.answers
        paths = query.suited(answers.asked_paths(observation_noise, derivative, average))
        as_count(num_samples, "num_samples", 2)
        sizes = {"trials": trials, "exposure": exposure}
        outcome = answers.outcome(observation_noise, X, sizes)  # Bad options are refused before the costly draws.
        self._check_ready()
        draws = answers.draws(num_samples, seed, method)
        if draws.noise_share != 1:
            outcome = answers.outcome(observation_noise, X, sizes, draws.noise_share)
        shared = None if outcome is None else answers.solution.of_new_groups
        return Posterior(
            draws.paths(paths), draws.coefficients, X, outcome, draws.diagnostics, draws.moved_mean, query.dtype, shared
        )

    def solve_for(
        self, dim: int | str, target: float, at: Table | None = None, *, num_samples: int = 1024, seed: int = 0
    ) -> Crossing:
        """The posterior of the value of a monotone input at which the expected response reaches `target`.

        Args:
            dim: The input. It must be constrained to rise, or to fall, throughout.
            target: In the units of `predict`.
            at: `... x D` values of the other inputs; those in the column `dim` play no part. With one input it can be
                left out.
            num_samples: The number of draws.
            seed: Their seed.
        """
        number = self.problem.columns.number(plain(dim), "solve_for")
        sign, target = direction_of(self.problem, number), checked_target(self.problem, target)
        X, answers, *_ = self._query(starting_points(self.problem, number, at))
        self._check_ready()
        draws = answers.draws(as_count(num_samples, "num_samples", 2), seed)
        return crossing(answers.solution, answers.paths(), draws, X[0] if at is None else X, number, sign, target)

    def sensitivity(self, coverage: float = 0.9, *, num_samples: int = 1024, seed: int = 0) -> Sensitivity:
        """Sobol indices of the expected response, for independent inputs.

        An input is uniform on its domain if you gave both ends of that, and otherwise follows its training values.

        Args:
            coverage: Of the intervals.
            num_samples: The number of draws behind them.
            seed: Their seed.
        """
        self._check_ready()
        levels, draws = central_levels(coverage), self.answers().draws(as_count(num_samples, "num_samples", 2), seed)
        return Sensitivity.of(self.solution(), draws, levels)

    def leave_one_out(self, coverage: float = 0.9) -> LeaveOneOut:
        """Each training row's prediction and interval as if it had been left out, with their `rmse` and `coverage`.

        They come in closed form, and a few refits correct them. Sharded rows are refused.

        Args:
            coverage: Of the intervals.
        """
        self._check_ready()
        return as_given(self.answers().left_out(central_levels(coverage)), self.problem.output_axis)

    @property
    def family(self) -> str:
        """The family; under `"auto"`, the one that the last fit chose."""
        return self.problem.family.name

    @property
    def link(self) -> str:
        """`"identity"`, `"log"` or `"logit"`; under `family="auto"`, the one that the last fit chose."""
        return self.problem.link.name

    @property
    def coefficients(self) -> Tensor:
        """The MAP's coefficients on `basis`: in the user's units, or under a `link`, on its scale."""
        solution = self.solution()
        return solution.unscaled(solution.mode.coefficients)

    def check_constraints(self) -> report.ConstraintReport:
        """Check the MAP against each constraint at the knots, which settles it for every point."""
        return report.check_constraints(self.solution())

    def summary(self, names: Sequence[str] | None = None) -> str:
        """The fit's errors, and a table of the active inputs with their knots and effects; `names` labels those."""
        is_sharded = self.problem.group is not None
        left_out = None if is_sharded else self.answers().left_out(central_levels(0.9), settings.SEARCH_ROWS)
        return report.summary(type(self).__name__, self.solution(), names, left_out)

    def freeze(
        self,
        quantiles: Numbers | None = None,
        observation_noise: bool = False,
        *,
        num_samples: int = 1024,
        seed: int = 0,
    ) -> torch.nn.Module:
        """The MAP as a small module that needs no solver and that `torch.export` takes.

        An exported graph cannot raise, so `extrapolation="raise"` becomes `"flat"`. It takes numbers alone: NaN for a
        gap, days since 1970 for a date, and for a level its place in the order, or among the sorted names, from 0. But
        levels that are all numbers, in rising order, stand for themselves.

        Args:
            quantiles: `q` levels. The module then holds the draws, and returns `... x (1 + q)`: the MAP, and then those
                quantiles. They are NaN at a gap in a column that had none.
            observation_noise: Whether they are of a new observation, of one trial or one unit of exposure.
            num_samples: The number of draws.
            seed: Their seed.
        """
        self._check_ready()
        return frozen(self.answers(), quantiles, observation_noise, num_samples, seed)

    def save(self, path: File) -> None:
        """Write the model, data included, to a path or an open file. A path is replaced at once, or not at all."""
        saving.save(type(self), path, self.state, self.hyperparameters, self.state_dict(), self._options())

    @classmethod
    def load(cls, path: File, *, device: torch.device | str = "cpu", **parts: Any) -> Self:
        """Read a saved model, in eval mode. No code from the file is run.

        Args:
            path: The file, by its path or open.
            device: Where to put the model.
            **parts: Classes of your own are not in the file. Pass them again, as `constraints`,
                `covar_module`, `mean_module` or `likelihood`, and their parameters are restored.
                `solver` overrides the saved back end.
        """
        return saving.load(cls, path, torch.device(device), parts)

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Load parameters and knots, whatever their number. A failure changes nothing."""
        return load_or_keep(self, state_dict, strict, assign)

    # The members from here on serve the fit and the adapters, and are no part of the public interface.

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

    def answers(self) -> Answers:
        """Those of the present state."""
        return self._answers_in(self._cache.entries(sources(self, self.state)))

    def solution(self) -> Solution:
        return self.answers().solution

    def points(self, X: Table) -> Tensor:
        """Query points as numbers in long form, refused if they lie where the model may not answer."""
        return checked_points(X, self.problem, self.extrapolation)

    def _query(self, X: Table) -> Query:
        return Query.of(X, self.problem, self.extrapolation, self._cache, sources(self, self.state), self._answers_in)

    def _answers_in(self, kept: dict[str, Answers]) -> Answers:
        if "answers" not in kept:
            kept["answers"] = Answers(self.state, self.hyperparameters, self.solver, self.extrapolation)
        kept["answers"].extrapolation = self.extrapolation
        return kept["answers"]

    def _check_ready(self, is_training: bool = False) -> None:
        if message := self.state.why_not_ready(is_training):
            warnings.warn(message, MaxModWarning, stacklevel=3)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(move := device_only(fn))
        self.state = self.state.moved(move)
        return self

    def _save_to_state_dict(self, destination: MutableMapping[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        self.state.write(destination, prefix)

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: Any, strict: bool, missing: list[str], *rest: Any
    ) -> None:
        self.state = self.state.read(state := dict(state), prefix, missing)
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, *rest)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError as error:
            if name in ELSEWHERE:
                raise AttributeError(f"{error}. {ELSEWHERE[name]}") from None
            raise

    def _check_outcomes(self, problem: Problem) -> None:
        problem.family.check_varied(problem.rows.y.detach(), problem.rows.sizes_or_ones, problem.group)

    def _options(self) -> dict[str, Any]:
        """The constructor's options that a file must hold."""
        return {
            "standardize": self.problem.standardize,
            "family": "auto" if self.problem.chooses_family else self.family,
            "noise": self.problem.noise.choice,
            "link": self.problem.stated_link,
            "extrapolation": self._extrapolation,
            "solver": self.solver,
        }

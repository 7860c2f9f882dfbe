"""The model that stands in for `SingleTaskGP`."""

import copy
import dataclasses
import functools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import gpytorch
import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms import Normalize, Standardize
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.state import write_basis
from torchmaxmod.botorch.arguments import check_transform, column_numbers, search_space, with_bounds, with_stated_bounds
from torchmaxmod.botorch.bank import Bank
from torchmaxmod.botorch.base import BankModel, OwnUnits
from torchmaxmod.botorch.datasets import arguments_for
from torchmaxmod.botorch.queries import EXPANDING, Expansion, OutputInput, Queries
from torchmaxmod.botorch.stacks import Stacking
from torchmaxmod.common import settings, size_limits
from torchmaxmod.common.arguments import as_count, as_table, as_tensor, check_choice, check_finite, plain
from torchmaxmod.common.modules import outside_inference_mode
from torchmaxmod.common.types import Numbers, Table
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import check_periods, with_periods
from torchmaxmod.constraints.shapes import any_bends, built_in
from torchmaxmod.errors import InputError, MaxModWarning, UnsupportedError
from torchmaxmod.fitting.fit import run
from torchmaxmod.maxmod.history import History
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.policy import EXPLORING_ROWS, LOOP
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.files import File
from torchmaxmod.paths.paths import Paths
from torchmaxmod.problem.encoding import Encoded
from torchmaxmod.problem.problem import Problem
from torchmaxmod.sampling.sampler import METHODS

BUDGET = 512  # Of knots, unless the inputs or the rows are many. Each iteration draws anew on all of them.
HIGH_FLOOR = 0.01  # A floor for the noise above this share of var(y) blurs the optimum.


class MaxModGP(BankModel, ConstrainedGP, GPyTorchModel, metaclass=Stacking):  # type: ignore[misc]
    """A `ConstrainedGP` for BoTorch. `fit_gpytorch_mll` runs MaxMod, and keeps every input active.

    With several columns in `train_Y`, or a batch dimension, the result is a `ModelList` that acts as one model.
    `constraints`, `family`, `link` and `noise` may then be lists with an entry for each column.

    Args:
        train_X: `n x D`.
        train_Y: `n x 1`; or with `output_axis`, `n x T`.
        constraints: The shape, in the units of `train_X` and `train_Y` whatever the transforms.
        train_Yvar: `n x 1` known noise variances.
        likelihood: As in `ConstrainedGP`.
        covar_module: As in `ConstrainedGP`.
        mean_module: As in `ConstrainedGP`.
        outcome_transform: `Standardize`, BoTorch's `DEFAULT` or `None`. The model standardises by itself either way.
        input_transform: `Normalize`, whose `bounds` are the domain if it has any; `InputPerturbation` or
            `AppendFeatures`, which expand queries; or a chain of those.
        output_axis: As in `ConstrainedGP`. The model then has an output for each place of the curves.
        task_feature: The input whose codes say which task a row is of. Tasks are correlated, and each has a level, a
            scale and a noise of its own. The shape holds for all. Points without that column get an output for each.
        output_tasks: The tasks that such points get, which are then also what `num_outputs` counts.
        family: As in `ConstrainedGP`.
        link: As in `ConstrainedGP`.
        noise: As in `ConstrainedGP`.
        censoring: As in `ConstrainedGP`.
        train_gradients: As in `ConstrainedGP`, for one output.
        trials: As in `ConstrainedGP`.
        exposure: As in `ConstrainedGP`.
        groups: Refused, since the fantasies of a loop take its observations to be independent.
        cat_dims: Inputs whose numbers are codes of unordered levels. Each level must occur in `train_X`.
        domain: The search space, `2 x D`. By default the unit cube if it holds the data, and otherwise
            the data's range and a quarter more on each side.
        basis: Knots that every fit starts from.
        structure: As in `fit_maxmod`.
        smooth: As in `fit_maxmod`.
        max_knots: The budget; by default 512, and more for many inputs, rows or tasks.
        num_samples: The size of the bank of draws.
        seed: Of the bank. By default it comes from torch's global generator, so models in a list differ.
        method: Which posterior the bank is of, as in `ConstrainedGP.posterior`. But with up to 64 rows and a
            constraint on curvature, `"auto"` is `"truncated"`.
        extrapolation: `"trend"`, `"flat"` or `"linear"`, as in `ConstrainedGP`.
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
        output_axis: tuple[str, Numbers] | None = None,
        task_feature: int | None = None,
        output_tasks: Sequence[int] | None = None,
        family: str = "gaussian",
        link: str | None = None,
        noise: str | None = None,
        censoring: Numbers | None = None,
        train_gradients: Table | None = None,
        trials: Numbers | None = None,
        exposure: Numbers | None = None,
        groups: None = None,
        cat_dims: Iterable[int] | None = (),
        domain: Table | None = None,
        basis: HatBasis | None = None,
        structure: str = "auto",
        smooth: bool | str = "auto",
        max_knots: int | None = None,
        num_samples: int = 512,
        seed: int | None = None,
        method: str = "auto",
        extrapolation: str = "trend",
        solver: str = "auto",
    ) -> None:
        check_transform(
            None if isinstance(outcome_transform, type(DEFAULT)) else outcome_transform, (Standardize,), "train_Y"
        )
        check_transform(input_transform, (Normalize, *EXPANDING), "train_X")
        if groups is not None:
            raise UnsupportedError("MaxModGP takes no groups. Average each group's rows, or use ConstrainedGP.")
        as_count(num_samples, "num_samples", 2)
        check_choice(method, "method", METHODS)
        if extrapolation == "raise":
            raise UnsupportedError(
                'BoTorch looks outside the domain, so use extrapolation="trend", "flat" or "linear".'
            )
        X, given = (
            train_X.X if isinstance(train_X, Encoded) else as_table(as_tensor(train_X, "train_X")),
            domain is not None,
        )
        check_finite(X, "train_X")
        tasks = column_numbers([] if task_feature is None else [task_feature], X.shape[1], "task_feature")
        categories = sorted({*column_numbers(() if cat_dims is None else cat_dims, X.shape[1], "cat_dims"), *tasks})
        ConstrainedGP.__init__(
            self,
            train_X,
            train_Y,
            constraints,
            family=family,
            link=link,
            noise=noise,
            censoring=censoring,
            train_Yvar=train_Yvar,
            train_gradients=train_gradients,
            trials=trials,
            exposure=exposure,
            categorical=categories,
            output_axis=output_axis,
            basis=basis,
            covar_module=covar_module,
            domain=domain if given else search_space(X, input_transform, basis, constraints, categories),
            mean_module=mean_module,
            likelihood=likelihood,
            extrapolation=extrapolation,
            solver=solver,
        )
        # BoTorch's likelihoods have priors and limits that are meant for standardised targets.
        standardised = (
            outcome_transform is not None
            and type(likelihood) is gpytorch.likelihoods.GaussianLikelihood
            and self.hyperparameters.learns_noise
            and any(self.likelihood.named_priors())
        )
        problem = dataclasses.replace(
            self.problem, domain_given=given, noise_unit=self.problem.scale**2 if standardised else 1.0
        )
        self.state, self._first_basis = dataclasses.replace(self.state, problem=problem), self.basis
        stated = given or with_stated_bounds(input_transform)
        self._stated_domain, self._given_basis = self.domain if stated else None, bool(basis and basis.axes)
        if not given and not self._given_basis:
            unit = self.domain.new_tensor([[0.0], [1.0]]).repeat(1, self.domain.shape[1])
            with_bounds(unit[:, : X.shape[1]], input_transform)
            unit = with_periods(unit, self.shape_constraints)
            check_periods(self.shape_constraints, unit, self.domain)
        self.structure, self.smooth, self.max_knots = structure, plain(smooth), plain(max_knots)
        self.num_samples, self.method = plain(num_samples), plain(method)
        self.seed = int(torch.randint(2**31, (), device="cpu")) if seed is None else as_count(seed, "seed", 0)
        self.outcome_transform = OwnUnits()
        self.history: History | None = None
        self.task_feature, self._expansion = next(iter(tasks), None), Expansion(input_transform, X.detach().double())
        self.output_tasks = None if output_tasks is None else as_tensor(output_tasks, "output_tasks").flatten().tolist()
        self._check_tasks()
        self._search_options()  # so that a bad option is refused now

    @classmethod
    def construct_inputs(cls, training_data: Any, **options: Any) -> dict[str, Any]:
        """The constructor's arguments from a BoTorch data set, for Ax.

        The option `units`, a shift and a scale, says that the targets arrive as `(y - shift) / scale`.
        """
        return arguments_for(training_data, super().construct_inputs(training_data), options)

    def load_state_dict(  # type: ignore[override]
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False, *, keep_transforms: bool = True
    ) -> Any:
        """Load the kernel and the knots, and with `keep_transforms` the scale of y. A stated domain still holds."""
        if not keep_transforms:
            own = self.state_dict()
            state_dict = {**state_dict, **{key: own[key] for key in ("_loc", "_scale", "_noise_unit")}}
        return ConstrainedGP.load_state_dict(self, state_dict, strict, assign)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        own, old = self._stated_domain, state.get(prefix + "domain")
        if old is not None and old.shape == self.domain.shape:
            levels = list(self.problem.columns.categories)
            if not torch.equal(old[:, levels].to(self.domain), self.domain[:, levels]):
                # The knots and buffers are of other levels, so only the parameters can serve as a start.
                trained = {name for name, _ in self.named_parameters(prefix.removesuffix("."))}
                for name in [name for name in state if name.startswith(prefix) and name not in trained]:
                    del state[name]
                state.update(self.state_dict(prefix=prefix) | state)
            elif own is not None:
                own = own.to(old)
                state = {**state, prefix + "domain": torch.stack([own[0].minimum(old[0]), own[1].maximum(old[1])])}
                check_periods(self.shape_constraints, own, state[prefix + "domain"])
        super()._load_from_state_dict(state, prefix, *rest)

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
        self._check_noise_floor()
        self._check_tasks()
        if max(map(len, self.problem.columns.categories.values()), default=0) - 1 > size_limits.GRID_LEVELS:
            raise UnsupportedError(
                f"MaxModGP takes categories of up to {size_limits.GRID_LEVELS:,} levels. Use ConstrainedGP."
            )
        # The knots of earlier fits would pile up, so they do not carry over.
        start = self.problem.completed(self._first_basis, stretched=True)
        self.history = run(self, start, self._search_options(), LOOP, False)
        return mll.eval()

    @outside_inference_mode()
    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> BankModel:  # type: ignore[override]
        """A model that has also seen `Y` at `X`, with the same knots and hyperparameters.

        Plain `q x D` observations are added exactly. Batched ones, and those that need gradients, update
        the bank of draws by the Gaussian rule, and then restore the shape.
        """
        X, Y, noise = self.queries().observed(X, Y, noise)
        known = self.problem.rows.variances
        weighted = known is None and (noise is not None or self.likelihood.noise.numel() > 1)
        sized, sides = self.problem.family.size_name is not None, self.problem.rows.sides
        if X.ndim > 2 or Y.ndim > 2 or X.requires_grad or Y.requires_grad or weighted or sized:
            return super().condition_on_observations(X, Y, noise)
        if known is not None:
            added = self.solution().noise if noise is None else noise.reshape(-1)
            if noise is None and self.problem.link.name == "log":  # That noise is of the logarithm, and this of y.
                added = added.expm1() * Y[:, 0].square()
            known = torch.cat([known, added.to(known).expand(len(X))])
        model = copy.deepcopy(self)
        rows = torch.cat([self.problem.rows.X, X]), torch.cat([self.problem.rows.y, Y[:, 0]])
        sides = None if sides is None else torch.nn.functional.pad(sides, (0, len(X)))
        if (gradients := self.problem.rows.gradients) is not None:
            gradients = torch.nn.functional.pad(gradients, (0, 0, 0, len(X)), value=torch.nan)
        model.set_train_data(*rows, False, train_Yvar=known, censoring=sides, train_gradients=gradients)
        return model

    def _search_options(self) -> Options:
        usual = max(BUDGET, 16 * self.domain.shape[1], min(2 * self.problem.count, settings.BUDGET))
        # A grid holds the function once for each task. But draws on so large a one are quick only if nothing bends.
        if self.task_feature is not None and not any_bends(self.shape_constraints):
            usual = max(usual, min(BUDGET * len(self.problem.columns.categories[self.task_feature]), settings.BUDGET))
        return Options(
            self.structure,
            self.smooth,
            self.max_knots,
            solver=self.solver,
            given_basis=self._given_basis,
            usual_knots=usual,
            task_dim=self.task_feature,
        )

    def queries(self) -> Queries:
        axis, count, dim = self.problem.output_axis, self.problem.columns.count, self.task_feature
        if axis is not None:
            return Queries(self._expansion, OutputInput(axis.dim, count, tuple(axis.values.tolist())))
        if dim is None:
            return Queries(self._expansion)
        tasks = tuple(self.output_tasks or self._tasks(dim))
        return Queries(self._expansion, OutputInput(dim, count, tasks, self.output_tasks is not None))

    def _tasks(self, dim: int) -> list[float]:
        """Their codes, without the one that a category keeps for any new level."""
        return list(self.problem.columns.categories[dim][:-1])

    def _check_tasks(self) -> None:
        problem = self.problem
        if self.task_feature is None:
            if self.output_tasks is not None:
                raise InputError("output_tasks goes with task_feature. Say which column of train_X holds the tasks.")
            return
        known = self._tasks(self.task_feature)
        if self.output_tasks is not None and not (self.output_tasks and set(self.output_tasks) <= set(known)):
            raise InputError(f"output_tasks must list some of the tasks in train_X, {known}, not {self.output_tasks}.")
        refused = {
            f'family="{self._options()["family"]}", censoring or another link': problem.chooses_family
            or not problem.is_conjugate,
            "output_axis": problem.output_axis is not None,
            'structure="additive"': self.structure == "additive",
            "a frozen kernel": not all(parameter.requires_grad for parameter in self.covar_module.parameters()),
        }
        for name in (name for name, applies in refused.items() if applies):
            raise UnsupportedError(f"task_feature does not go with {name}. List the task's column in cat_dims.")

    def save(self, path: File) -> None:
        """As in `ConstrainedGP`. A transform that expands queries is refused."""
        if self._expansion.steps:
            name = type(self._expansion.steps[-1]).__name__
            raise UnsupportedError(f"A file cannot hold {name}. Save the state_dict(), and build the model again.")
        super().save(path)

    def _check_outcomes(self, problem: Problem) -> None:
        """Early in a loop all outcomes may be alike."""

    def _check_noise_floor(self) -> None:
        if type(self.likelihood) is gpytorch.likelihoods.GaussianLikelihood:
            floor = float(self.likelihood.noise_covar.raw_noise_constraint.lower_bound) * self.problem.noise_unit
            if floor > HIGH_FLOOR * self.problem.spread**2:
                message = (
                    f"The likelihood allows no noise variance below {floor:.2g}, and var(y) is "
                    f"{self.problem.spread**2:.2g}. Lower that limit, or leave the likelihood out."
                )
                warnings.warn(message, MaxModWarning, stacklevel=4)

    def _options(self) -> dict[str, Any]:
        names = ("structure", "smooth", "max_knots", "num_samples", "seed", "method", "task_feature", "output_tasks")
        options = {name: getattr(self, name) for name in names}
        if self._given_basis:
            options["basis"] = {}
            write_basis(self._first_basis, options["basis"], "", self.domain.device)
        return super()._options() | options

    def _asked_paths(self, observation_noise: bool | Tensor, derivative: int | None, average: Sequence[int]) -> Paths:
        return self.answers().asked_paths(observation_noise, derivative, average)

    def _bank_method(self) -> str:
        """Projection leaves a draw straight wherever it bent the wrong way, which blurs the place of its optimum.

        Truncation keeps only the draws that bend the right way throughout, so few rows pin that place down better.
        """
        bending = [shape for shape in built_in(self.shape_constraints) if shape.bends]
        is_curved = bool(bending) and all(shape.limits_curvature for shape in bending)
        is_few = self.problem.count <= EXPLORING_ROWS
        return "truncated" if self.method == "auto" and is_curved and is_few else self.method

    def bank_of(self, count: int) -> Bank:
        """So many of the draws that BoTorch sees. It serves the Thompson paths, and is no part of the public API."""
        self._check_ready()
        answers = self.answers()
        paths, draws = answers.paths(), answers.draws(count, self.seed, self._bank_method())
        outcome = functools.partial(answers.solution.outcome, share=draws.noise_share)
        return Bank(draws.coefficients, self.points, draws.paths(paths), draws.system, outcome)

    def _bank(self) -> Bank:
        kept, key = self.answers().kept, (self.num_samples, self.seed, self.method, self.extrapolation)
        if (last := kept.get("bank")) is None or last[0] != key:
            last = kept["bank"] = key, self.bank_of(self.num_samples)
        return last[1]

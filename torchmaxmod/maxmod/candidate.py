"""The MAP on one basis, as the search weighs it."""

import dataclasses
import math
from collections import defaultdict
from dataclasses import dataclass

from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod.basis import evaluation, functions
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import SolverError
from torchmaxmod.hyperparameters.pilot import Pilot
from torchmaxmod.inference.solution import constrained
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.judge import Contestant
from torchmaxmod.posterior.data import Data
from torchmaxmod.posterior.gaussian import Gaussian
from torchmaxmod.posterior.mode import Mode


@dataclass(frozen=True)
class Candidate:
    """A basis with its pilot and its MAP.

    Attributes:
        basis: The basis.
        pilot: The hyperparameters.
        coefficients: The MAP; or the mean without constraints, if the QP is not solved.
        is_solved: False if the basis is too coarse for the constraints, or the QP failed or ran out of time.
        log_likelihood: The log marginal likelihood, less half the squared distance from the mean to the MAP in sds.
        criterion: The paper's: the mean squared change from the fit before, over the knots added.
        shape_cost: What the shape adds to the mean squared residual.
        binding: The number of inequalities that bind.
        held_back: The inputs whose constraints take a decisive amount off the log marginal likelihood.
        posterior: The Gaussian and its mode, for the judge. They stay on the first rank.
    """

    basis: HatBasis
    pilot: Pilot
    coefficients: Tensor
    is_solved: bool
    log_likelihood: float
    criterion: float
    shape_cost: float
    binding: int
    held_back: frozenset[int]
    posterior: tuple[Gaussian, Mode | None]

    def __getstate__(self) -> dict:
        return vars(self) | {"posterior": None}

    @property
    def merit(self) -> float:
        """What another candidate's log likelihood must exceed."""
        return self.log_likelihood if self.is_solved else -math.inf

    def contestant(self, rows: Data) -> Contestant:
        """This fit as the judge sees it at `rows`."""
        return Contestant.of(self.merit, *self.posterior, rows)

    def residuals(self, data: Data) -> Tensor:
        return data.y - evaluation.evaluate(self.basis, self.coefficients, data.X)


def with_noise_floor(context: Context, pilot: Pilot, fit: Candidate, unresolved: float = 0.0) -> Pilot:
    """`pilot` for training, which sees neither the shape nor the basis's limits, and could find too little noise.

    So its noise may not fall below what is `unresolved`, nor its sd below half of what the shape costs `fit`.
    """
    low, high = context.rows.noise_range
    return dataclasses.replace(pilot, noise_range=(min(max(low, unresolved, fit.shape_cost / 2**2), high), high))


def solve(
    context: Context, layout: Layout, pilot: Pilot, old: Candidate | None, gaussian: Gaussian | None = None
) -> Candidate:
    """The MAP on `layout`, whose blocks hold those of the `old` fit; `gaussian` is its posterior, if already known.

    Training knows nothing of the shape, and what the shape costs is noise too. So if that cost exceeds the pilot's
    noise, it is added to the noise for a second solve.
    """
    basis = HatBasis.on(layout.blocks, layout.axes, layout.gridless)
    gaussian = gaussian or pilot.gaussian(basis, context.data)
    before = None if old is None else functions.transfer(old.basis, old.coefficients, basis)
    system, mode = _mode(context, gaussian, basis, before)
    shape_cost = _shape_cost(gaussian, mode)
    if shape_cost > pilot.noise:
        pilot = pilot.with_noise(pilot.noise + shape_cost)
        gaussian = pilot.gaussian(basis, gaussian.data)
        system, mode = _mode(context, gaussian, basis, None if mode is None else mode.coefficients)
    coefficients, log_likelihood, binding = gaussian.mean, float(gaussian.log_marginal_likelihood()), 0
    if mode is not None:
        coefficients, binding = mode.coefficients, int((mode.multipliers > 0).sum())
        log_likelihood -= float(mode.white.square().sum()) / 2
    criterion = 0.0
    if old is not None and before is not None:
        criterion = float(functions.mean_square(basis, coefficients - before)) / max(basis.size - old.basis.size, 1)
    is_solved = mode is not None
    return Candidate(
        basis,
        pilot,
        coefficients,
        is_solved,
        log_likelihood,
        criterion,
        shape_cost,
        binding,
        _held_back(system, mode),
        (gaussian, mode),
    )


def _mode(
    context: Context, gaussian: Gaussian, basis: HatBasis, hint: Tensor | None
) -> tuple[InequalitySystem | None, Mode | None]:
    problem, options = context.problem, context.options
    try:
        system = problem.system(basis, problem.constraints)
        return constrained(gaussian, system, options.solver, hint, options.deadline)
    except SolverError:  # This solve only steers the search. The model's own still raises.
        return None, None


def _shape_cost(gaussian: Gaussian, mode: Mode | None) -> float:
    if mode is None:  # With next to no noise the QP may only be ill-conditioned, so ask for a second solve with some.
        return settings.RINGING
    if not mode.keys:
        return 0.0
    cost = float(gaussian.misfit(mode.coefficients) - gaussian.misfit(gaussian.mean)) / gaussian.rows.count
    return cost if cost > settings.RINGING else 0.0


def _held_back(system: InequalitySystem | None, mode: Mode | None) -> frozenset[int]:
    if system is None or mode is None:
        return frozenset()
    costs: dict[int | None, float] = defaultdict(float)  # Under None stand the constraints on all inputs at once.
    for (kind, _), share in zip(mode.keys, mode.shares[0].tolist(), strict=True):
        costs[system.dims.get(kind)] += share / 2
    return frozenset(dim for dim in system.basis.axes if costs[dim] + costs[None] > settings.DECISIVE)

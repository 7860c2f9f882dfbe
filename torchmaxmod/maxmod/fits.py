"""The MAP on one basis, as the search scores it."""

import dataclasses
from collections import defaultdict
from dataclasses import dataclass

from torch import Tensor

from torchmaxmod.basis import evaluation, functions
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import SolverError
from torchmaxmod.hyperparameters.pilot import Pilot
from torchmaxmod.inference.solution import constrained
from torchmaxmod.maxmod.setting import Setting
from torchmaxmod.posterior.data import Data
from torchmaxmod.posterior.gaussian import Gaussian
from torchmaxmod.posterior.mode import Mode

NO_SOLUTION = 1e9  # the price, in nats, of a basis too coarse for the constraints
UNSOLVED_NOISE = 1e-4  # a QP that fails with less noise than this may only be ill-conditioned
NOTICEABLE = 0.5  # a share of the noise
RINGING = 1e-5  # as a share of var(y): a smaller cost of the shape is the basis's doing, and more knots can mend it
PRESSED = 2.0  # the price, in nats, from which an input's constraints count as pressing on the fit


@dataclass(frozen=True)
class Fit:
    """A basis with its pilot and its MAP.

    Attributes:
        basis: The basis.
        pilot: The hyperparameters.
        coefficients: The MAP.
        score: The log evidence, less the price of the constraints.
        criterion: The mean squared change from the fit before, over the knots added.
        excess: What the shape adds to the mean squared residual.
        binding: The number of rows that bind.
        pressed: The inputs whose constraints cost much.
    """

    basis: HatBasis
    pilot: Pilot
    coefficients: Tensor
    score: float
    criterion: float = 0.0
    excess: float = 0.0
    binding: int = 0
    pressed: frozenset[int] = frozenset()

    def residuals(self, data: Data) -> Tensor:
        return data.y - evaluation.evaluate(self.basis, self.coefficients, data.X)


def floored(setting: Setting, pilot: Pilot, fit: Fit, unresolved: float = 0.0) -> Pilot:
    """Training ignores the shape, so keep it from a noise far below what the MAP leaves, or the basis misses."""
    low, high = setting.sample.noise_range
    return dataclasses.replace(pilot, noise_range=(min(max(low, unresolved, fit.excess / 4), high), high))


def solve(
    setting: Setting,
    layout: Layout,
    pilot: Pilot,
    old: Fit | None,
    gaussian: Gaussian | None = None,
    once: bool = False,
) -> Fit:
    """The MAP on `layout`, whose blocks hold those of the `old` fit; `gaussian` is its posterior, if already known.

    The likelihood knows nothing of the shape, and what that costs is noise too. So unless `once` says that the pilot
    counts it already, a noticeable cost is added to the noise for a second solve.
    """
    basis = HatBasis.on(layout.blocks, layout.axes)
    gaussian = gaussian or pilot.gaussian(basis, setting.data)
    before = None if old is None else functions.transfer(old.basis, old.coefficients, basis)
    system, mode, excess = _mode(gaussian, basis, setting, before)
    price = NO_SOLUTION if mode is None else float(mode.white.square().sum()) / 2
    pressed: dict[int | None, float] = defaultdict(float, {None: price} if mode is None else {})
    for (family, _), share in zip(mode.keys, mode.shares[0].tolist(), strict=True) if mode else ():
        pressed[system.dims.get(family) if system else None] += share / 2
    if excess > NOTICEABLE * pilot.noise and not once:
        pilot = pilot.with_noise(pilot.noise + excess)
        gaussian = pilot.gaussian(basis, gaussian.data)
        mode = _mode(gaussian, basis, setting, None if mode is None else mode.coefficients)[1]
        price = NO_SOLUTION if mode is None else float(mode.white.square().sum()) / 2
    coefficients = gaussian.mean if mode is None else mode.coefficients
    change = 0.0 if before is None else float(functions.mean_square(basis, coefficients - before))
    dims = frozenset(dim for dim in basis.axes if pressed[dim] + pressed[None] > PRESSED)
    return Fit(
        basis,
        pilot,
        coefficients,
        float(gaussian.log_marginal_likelihood()) - price,
        change / max(basis.size - (old.basis.size if old else 0), 1),
        excess,
        int((mode.multipliers > 0).sum()) if mode else 0,
        dims,
    )


def _mode(
    gaussian: Gaussian, basis: HatBasis, setting: Setting, hint: Tensor | None
) -> tuple[InequalitySystem | None, Mode | None, float]:
    """The rows, the MAP, and what the shape adds to the mean squared residual."""
    problem = setting.problem
    try:
        system, mode = constrained(gaussian, problem.system(basis, problem.constraints), setting.options.solver, hint)
    except SolverError:  # it only steers the search: the model's own solve still raises
        return None, None, UNSOLVED_NOISE
    excess = (
        float(gaussian.misfit(mode.coefficients) - gaussian.misfit(gaussian.mean)) / gaussian.data.count
        if mode.keys
        else 0.0
    )
    return system, mode, excess * (excess > RINGING)

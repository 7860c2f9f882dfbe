"""The rounds of MaxMod, on the pilot's hyperparameters."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchmaxmod.basis import evaluation, functions
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.system import RowSystem
from torchmaxmod.errors import SolverError
from torchmaxmod.inference.gaussian import Gaussian
from torchmaxmod.inference.mode import find_mode
from torchmaxmod.maxmod.history import Move, Round, apply_moves
from torchmaxmod.maxmod.offers import Offer, Offers
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.pilot import Pilot
from torchmaxmod.maxmod.plan import Plan
from torchmaxmod.maxmod.sample import Sample
from torchmaxmod.maxmod.screening import Scanner, missed_structure

SHORTLIST = 3
MANY_INPUTS = 8  # past this, a round makes several moves
PRECISION = 1e-7  # a mean squared change, in units of var(y), that is not worth a knot
PATIENCE = 2  # failed tries after which an input rests
NO_SOLUTION = 1e9  # the price, in nats, of a basis too coarse for the constraints


@dataclass(frozen=True)
class Fit:
    """The MAP on one basis. Its `score` is the log evidence, less the price of the constraints."""

    basis: HatBasis
    gaussian: Gaussian
    coefficients: Tensor
    score: float


@dataclass(frozen=True)
class Trial:
    """An offer, solved."""

    offer: Offer
    fit: Fit
    change: float
    criterion: float


class Search:
    """Picks each move by the paper's criterion, among those that the evidence finds worth their knots.

    Any other move is taken back at once. Its input gets one more try, with two knots, and then
    rests until the noise has fallen. When all rest, the pilot is trained again and the residuals are
    searched for structure that the plan missed; when that brings nothing, the search is done.
    """

    def __init__(self, problem: Sample, pilot: Pilot, plan: Plan, options: Options, basis: HatBasis) -> None:
        self.problem, self.pilot, self.options = problem, pilot, options
        self.offers = Offers(plan, options, problem.constraints, problem.data.X, pilot.domain)
        self.misses: dict[int, tuple[int, float]] = {}  # for each input, how many, and the noise then
        self.trained_on: HatBasis | None = None
        self.refuted: set[tuple[int, ...]] = set()
        self.settle(self.solve(basis))

    def step(self) -> Round | None:
        """Make the next move, or return `None`. The record is on the standardised scale."""
        trial = self._best()
        if trial is None and self.options.tol is None:
            trial = (self._best() if self._retrain() else None) or self._discover()
        return None if trial is None else self.accept(trial)

    def accept(self, trial: Trial) -> Round:
        """Go on from the basis of `trial`."""
        for move in trial.offer.moves:
            self.misses = {d: m for d, m in self.misses.items() if move.kind == "insert" and d != move.dim}
        self.settle(trial.fit)
        fit, offer = self.fit, trial.offer
        return Round(offer.moves, fit.basis, trial.criterion, offer.reward, fit.score, self.pilot.noise)

    def solve(self, basis: HatBasis, hint: Tensor | None = None) -> Fit:
        """The MAP on `basis`."""
        problem = self.problem
        gaussian = self.pilot.gaussian(basis, problem.data)
        system = RowSystem(basis, problem.constraints, problem.data.y.device, problem.loc, problem.scale)
        try:
            mode = find_mode(gaussian, system, problem.solver, hint)
            coefficients, price = mode.coefficients, float(mode.white.square().sum()) / 2
        except SolverError:  # it only steers the search: the model's own solve still raises
            coefficients, price = gaussian.mean, NO_SOLUTION
        return Fit(basis, gaussian, coefficients, float(gaussian.log_evidence()) - price)

    def settle(self, fit: Fit) -> None:
        """Make `fit` the present one, with the noise that its residuals imply (MacKay's update)."""
        data = self.problem.data
        for again in (True, True, True, False):
            self.fit, self.freedom = fit, float(fit.gaussian.residual_freedom())
            self.residuals = data.y - evaluation.evaluate(fit.basis, fit.coefficients, data.X)
            noise = float((data.weights * self.residuals.square()).sum()) / max(self.freedom, 1e-6)
            noise = min(max(noise, self.pilot.floor), max(10.0, self.pilot.floor))
            if not again or abs(math.log(noise / self.pilot.noise)) < 0.15:
                break
            self.pilot.noise = noise
            fit = self.solve(fit.basis, fit.coefficients)

    def attempt(self, offer: Offer) -> Trial:
        """Solve an offer, and measure the paper's criterion: the L² change over the knots added."""
        old, basis = self.fit, apply_moves(self.fit.basis, offer.moves, self.pilot.domain)
        before = functions.transfer(old.basis, old.coefficients, basis)
        fit = self.solve(basis, before)
        change = float(functions.mean_square(basis, fit.coefficients - before))
        return Trial(offer, fit, change, change / max(basis.size - old.basis.size, 1))

    def _best(self) -> Trial | None:
        basis, tol = self.fit.basis, self.options.tol
        scanner = Scanner(self.pilot, self.fit.gaussian.prior, self.problem.data, self.residuals, self.freedom)
        self.misses = {dim: miss for dim, miss in self.misses.items() if self.pilot.noise > 0.7 * miss[1]}
        self.offers.crowded = False
        queue = self.offers.structural(basis) + [o for dim in basis.knots for o in self._insertions(scanner, dim)]
        together = self._together(queue)
        if together is not None:
            trial = self.attempt(together)
            if self._worthwhile(trial):
                return trial
            for move in together.moves:
                self._miss(move.dim, PATIENCE)
            return self._best()
        while queue:
            queue.sort(key=lambda offer: -offer.estimate)
            shortlist = [offer for offer in queue[:SHORTLIST] if offer.estimate >= queue[0].estimate / 3]
            queue, passed = queue[len(shortlist) :], []
            for offer in shortlist:
                trial = self.attempt(self.offers.sharpened(basis, scanner, offer))
                if self._worthwhile(trial):
                    passed.append(trial)
                elif tol is None:
                    self._miss(offer.moves[0].dim, 1)
                    queue += self._insertions(scanner, offer.moves[0].dim)
            if passed:
                return max(passed, key=lambda trial: trial.criterion + trial.offer.reward)
        return None

    def _insertions(self, scanner: Scanner, dim: int) -> list[Offer]:
        misses = self.misses.get(dim, (0, 0.0))[0]
        offer = self.offers.insertion(self.fit.basis, scanner, dim, misses > 0) if misses < PATIENCE else None
        return [] if offer is None else [offer]

    def _miss(self, dim: int, count: int) -> None:
        self.misses[dim] = (self.misses.get(dim, (0, 0.0))[0] + count, self.pilot.noise)

    def _together(self, queue: list[Offer]) -> Offer | None:
        """With many inputs, the leading moves on blocks of one input, which barely affect each other."""
        basis = self.fit.basis
        if (
            len({*basis.active_dims, *self.offers.plan.layout.active_dims}) <= MANY_INPUTS
            or self.options.tol is not None
        ):
            return None
        best: dict[int, Offer] = {}
        leading = max((offer.estimate for offer in queue), default=0.0)
        planned = self.offers.plan.layout
        for offer in sorted(queue, key=lambda offer: -offer.estimate):
            dim = offer.moves[0].dim
            home = basis if dim in basis.knots else planned
            if (
                offer.estimate >= leading / 16
                and len(home.blocks[home.block_of(dim)]) == 1
                and offer.moves[0].kind != "merge"
            ):
                best.setdefault(dim, offer)
        pending = sum(2 for dim in planned.knots if dim not in basis.knots)
        moves, room = [], self.options.max_knots - basis.size - pending
        for offer in best.values():
            room -= len(offer.moves[0].knots) - 2 * offer.planned
            if room >= 0:
                moves.append(offer.moves[0])
        return (
            Offer(tuple(moves), leading, planned=any(m.kind == "activate" for m in moves)) if len(moves) > 1 else None
        )

    def _worthwhile(self, trial: Trial) -> bool:
        offer, tol = trial.offer, self.options.tol
        if tol is not None:
            return offer.moves[0].kind == "merge" or trial.criterion + offer.reward >= tol
        if offer.planned:
            return True
        data, fit = self.problem.data, trial.fit
        moved = data.y - evaluation.evaluate(fit.basis, fit.coefficients, data.X) - self.residuals
        shift = float((data.weights * moved.square()).sum()) / (2 * self.pilot.noise)
        knots = sum(len(move.knots) for move in offer.moves)
        price = 0.1 * knots + (fit.basis.size - self.fit.basis.size) / 2000
        gain = fit.score - self.fit.score
        # Under noise the evidence of one knot is mostly luck, and picking by it overfits. So a knot that
        # clearly moves the fit is kept unless the evidence speaks against it.
        return trial.change > PRECISION * knots and (gain > 2 * price or (shift > price and gain > -1))

    def _retrain(self) -> bool:
        """Train the pilot on the present basis; say whether that changed enough to look again."""
        fit = self.fit
        if self.trained_on is fit.basis or not fit.basis.active_dims:
            return False
        self.trained_on = fit.basis
        gain = self.pilot.fit(fit.basis, self.problem.data, 15) - float(fit.gaussian.log_evidence())
        self.settle(self.solve(fit.basis, fit.coefficients))
        if gain > 3 + self.problem.data.count / 200:
            self.misses = {}
        return not self.misses

    def _discover(self) -> Trial | None:
        """Try an input or an interaction that the residuals point to, training the pilot for it."""
        basis, structure, pilot = self.fit.basis, self.options.structure, self.pilot
        if pilot.noise < 1e-5:
            return None
        for dims in missed_structure(basis, self.problem.data, self.residuals, structure != "additive"):
            if dims in self.refuted:
                continue
            self.refuted.add(dims)
            group = (*basis.active_dims, *dims) if structure == "tensor" else dims
            anchor, moves = next((dim for dim in group if dim in basis.knots), None), []
            for dim in dims:
                if dim not in basis.knots:
                    moves.append(self.offers.activation(basis, dim, 3, anchor))
                    anchor = dim if anchor is None else anchor
                elif dim != anchor:
                    moves.append(Move("merge", dim, beside=anchor))
            counts = {move.dim: len(move.knots) for move in moves if move.knots}
            if not self.offers.fits(basis, counts, [group]):
                continue
            state = pilot.snapshot()
            pilot.lift(list(dims), min(pilot.noise, 1.0) / 10)
            pilot.fit(apply_moves(basis, moves, pilot.domain), self.problem.data, 15)
            trial = self.attempt(Offer(tuple(moves), math.inf))
            if trial.fit.score > self.fit.score + 3 + math.log(self.problem.data.X.shape[1]):
                return trial
            pilot.restore(state)
        return None

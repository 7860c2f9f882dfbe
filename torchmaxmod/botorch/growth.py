"""MaxMod as an optimisation loop needs it: every input kept, and knots where the loop is looking."""

import dataclasses

import torch

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.botorch.resolution import add_resolution
from torchmaxmod.constraints.shapes import Concave, Convex
from torchmaxmod.inference.hyperparameters import Hyperparameters
from torchmaxmod.inference.kernels import AnovaKernel
from torchmaxmod.maxmod.growth import Growth
from torchmaxmod.maxmod.history import Move, Round
from torchmaxmod.maxmod.offers import Offer
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.search import Search
from torchmaxmod.problem.problem import Problem

FIRST_KNOTS = 3
ROUNDS = 2  # the knots for resolution make further rounds all but redundant
DOUBTFUL = 0.2  # the importance of an input that shows no effect yet
GOLDEN = 0.6180339887498949


class OptimisationGrowth(Growth):
    """Activates all inputs at once, makes a few moves, and spends the rest of the budget on resolution.

    With `warm`, the pilot starts from the model's kernel.
    """

    keeps_all_inputs = True

    def __init__(self, problem: Problem, basis: HatBasis, own: Hyperparameters, options: Options, warm: bool) -> None:
        self.budget, self.resolved = options.max_knots, False
        share = min(self.budget, max(self.budget // 3, 4 * problem.columns.count))
        super().__init__(problem, basis, own, dataclasses.replace(options, max_knots=share, clean_knots=share))
        if warm and isinstance(own.covar_module, AnovaKernel):
            self.pilot.kernel.load_state_dict(own.covar_module.state_dict())
            self.pilot.noise = max(float(own.noise) / problem.spread**2, 1e-3)

    def next_round(self, search: Search, done: int) -> Round | None:
        if self.resolved:
            return None
        if not done and (offer := search.offers.whole_plan(search.fit.basis, FIRST_KNOTS)):
            return search.accept(search.attempt(offer))
        return (search.step() if done < ROUNDS else None) or self._resolve(search)

    def _resolve(self, search: Search) -> Round | None:
        self.resolved, X = True, self.problem.rows.X
        search.options = search.offers.options = dataclasses.replace(self.options, max_knots=self.budget)
        old, data = search.fit.basis, search.problem.data
        fitted = data.y - search.residuals
        # The model does not know whether it is maximised, unless its shape says so. The last row
        # shows where the loop is looking in any case, and for an outcome constraint too.
        kinds = {type(constraint) for constraint in self.problem.constraints} & {Concave, Convex}
        extremes = [pick for kind, pick in ((Convex, fitted.argmax()), (Concave, fitted.argmin())) if kinds != {kind}]
        foci = torch.stack([*(data.X[row] for row in extremes), X[-1]])
        doubtful = search.offers.plan.doubtful if len(X) > 3 else ()
        importance = {dim: DOUBTFUL if dim in doubtful else 1.0 for dim in old.knots}
        new = add_resolution(old, foci, importance, self.budget, len(X) * GOLDEN % 1)
        added = {dim: knots[~torch.isin(knots, old.knots[dim])].tolist() for dim, knots in new.knots.items()}
        moves = tuple(Move("insert", dim, tuple(knots)) for dim, knots in added.items() if knots)
        return search.accept(search.attempt(Offer(moves, 0.0))) if moves else None

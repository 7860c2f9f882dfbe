"""MaxMod as an optimisation loop needs it: every input kept, and knots where the loop is looking."""

import dataclasses

import torch

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.botorch.resolution import add_resolution
from torchmaxmod.constraints.checks import complete_basis
from torchmaxmod.constraints.shapes import Concave, Convex
from torchmaxmod.inference.kernels import AnovaKernel
from torchmaxmod.maxmod.history import Move, Round
from torchmaxmod.maxmod.offers import Offer
from torchmaxmod.maxmod.pilot import Pilot
from torchmaxmod.maxmod.problem import Problem
from torchmaxmod.maxmod.scheduler import MaxMod
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.observations import stretch

FIRST_KNOTS = 3
ROUNDS = 2  # the knots for resolution make further rounds all but redundant
DOUBTFUL = 0.2  # the importance of an input that shows no effect yet
GOLDEN = 0.6180339887498949


class OptimisationMaxMod(MaxMod):
    """Activates all inputs at once, makes a few moves, and spends the rest of the budget on resolution.

    Knots placed for an earlier incumbent would pile up, so growth begins again at `restart`. What
    carries over from an earlier fit is the kernel, where the pilot starts.
    """

    _keeps_all_inputs = True

    def __init__(
        self, model: ConstrainedGP, structure: str, max_knots: int | None, restart: HatBasis | None = None
    ) -> None:
        super().__init__(model, structure=structure, max_knots=max_knots)
        num_inputs = model.domain.shape[1]
        self._budget = max(512, 16 * num_inputs) if max_knots is None else max_knots
        share = min(self._budget, max(self._budget // 3, 4 * num_inputs))
        self._options = dataclasses.replace(self._options, max_knots=share, clean_knots=share)
        self._restart, self._warm, self._resolved = restart, model._has_knots, False

    def step(self) -> Round | None:
        model = self.model
        if self._restart is not None:
            first = stretch(self._restart.to(model.domain.device), model.domain)
            model.basis, self._restart = complete_basis(first, model.shape_constraints, model.domain), None
        return super().step()

    def _first_pilot(self, problem: Problem) -> Pilot:
        pilot = super()._first_pilot(problem)
        if self._warm and isinstance(self.model.covar_module, AnovaKernel):
            pilot.kernel.load_state_dict(self.model.covar_module.state_dict())
            pilot.noise = max(float(self.model._typical_noise()) / self.model._spread**2, 1e-3)
        return pilot

    def _next(self) -> Round | None:
        if self._resolved:
            return None
        if not self._rounds and (offer := self._search.offers.whole_plan(self._search.fit.basis, FIRST_KNOTS)):
            return self._search.accept(self._search.attempt(offer))
        record = self._search.step() if len(self._rounds) < ROUNDS else None
        return record or self._resolve()

    def _resolve(self) -> Round | None:
        self._resolved = True
        search, X = self._search, self.model.train_inputs[0]
        search.options = search.offers.options = dataclasses.replace(self._options, max_knots=self._budget)
        old, data = search.fit.basis, search.problem.data
        fitted = data.y - search.residuals
        # The model does not know whether it is maximised, unless its shape says so. The last row
        # shows where the loop is looking in any case, and for an outcome constraint too.
        kinds = {type(constraint) for constraint in self.model.shape_constraints} & {Concave, Convex}
        extremes = [pick for kind, pick in ((Convex, fitted.argmax()), (Concave, fitted.argmin())) if kinds != {kind}]
        foci = torch.stack([*(data.X[row] for row in extremes), X[-1]])
        doubtful = search.offers.plan.doubtful if len(X) > 3 else ()
        importance = {dim: DOUBTFUL if dim in doubtful else 1.0 for dim in old.knots}
        new = add_resolution(old, foci, importance, self._budget, len(X) * GOLDEN % 1)
        added = {dim: knots[~torch.isin(knots, old.knots[dim])].tolist() for dim, knots in new.knots.items()}
        moves = tuple(Move("insert", dim, tuple(knots)) for dim, knots in added.items() if knots)
        return search.accept(search.attempt(Offer(moves, 0.0))) if moves else None

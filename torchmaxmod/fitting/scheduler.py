"""The scheduler that grows a model's basis between training rounds."""

import dataclasses
import time
from collections.abc import Iterator

import torch

from torchmaxmod.common.cache import Cache
from torchmaxmod.common.ranks import total
from torchmaxmod.fitting.deep_kernel import DeepKernelGP
from torchmaxmod.fitting.feature_scheduler import FeatureScheduler, record_of_growth, search_for_features
from torchmaxmod.fitting.layer_scheduler import LayerScheduler
from torchmaxmod.fitting.options import checked_options, policy_for
from torchmaxmod.fitting.record import packed, unpacked
from torchmaxmod.layers.shape_layer import ShapeConstrainedLayer
from torchmaxmod.maxmod.history import History, Round, Trial
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.search import Search
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.state import State


class MaxMod:
    """Grows the basis of a `ConstrainedGP`, a `DeepKernelGP` or a `ShapeConstrainedLayer`, a round for each `step`.

    For a model, the first `step` runs the search of `fit_maxmod` with a pilot GP. The rounds then lead to the basis
    that it has found. The best move has the largest mean squared change of the MAP for each knot added, plus a reward.
    The first rounds make one move each and later ones several; under `tol` all make one. `step` changes `model.basis`
    and no parameter, so the user's optimiser keeps working.

    Features that are being learnt will have moved by the next step. So for a `DeepKernelGP`, or a model whose inputs
    carry gradients, each step gives every feature just the knots that it needs by then, up to 256 in all by default. A
    `DeepKernelGP` shows it the last 4,096 rows that it was trained on, and every rank must call `step`.

    For a layer it works like a learning-rate scheduler. It watches the last 8,192 rows of ordinary backward passes, and
    `step` adds the knots or the interaction that their gradients ask for, without changing the function. With
    `torch.distributed`, every rank must call `step`, and all get the same knots. Of the options, a layer takes
    `optimizer`, `max_knots`, `max_steps` and `structure="additive"`.

    Args:
        model: The model or the layer. Growth starts from its basis.
        optimizer: For a layer, the optimiser that trains it. It carries on with the new parameters.
        structure: `"tensor"` for one grid, as in the paper; `"additive"` for a block for each input;
            `"blocks"` to join the inputs that interact; `"auto"` to take the best of these, of blocks that
            overlap and of blocks without a grid, by their errors on rows left out.
        smooth: Whether inputs are cubic or piecewise linear; `"auto"` chooses for each. Under it, the inputs of a
            given basis stay as they are, and all stay piecewise linear under a constraint of your own.
        max_knots: The budget. By default 2,048, and 1,024 past 1,200 rows; 4,096 for up to 20,000 rows with next to
            no noise; and at least twelve for each input, up to 4,096. The levels of a very large category come on top.
            For a layer 1,024, or twice what it has.
        max_steps: The most rounds.
        tol: Stop, as the paper does, when criterion plus reward falls below this, in units of y². By
            default growth stops when the basis resolves what the rows can tell, and no move that the residuals
            call for predicts rows left out better.
        knot_reward: The paper's Δ, for each unit of distance from a new knot to the nearest old one, as a
            share of the input's range. In units of y²; by default `1e-9` var(y).
        input_reward: The paper's Δ′, for a new input. The same default.
        separation: The least distance between knots, as a share of the input's range. By default `1e-4`, but knots
            at values in the data, or beside a far-off one, may be closer.
    """

    def __init__(
        self,
        model: ConstrainedGP | DeepKernelGP | ShapeConstrainedLayer,
        *,
        optimizer: torch.optim.Optimizer | None = None,
        structure: str = "auto",
        smooth: bool | str = "auto",
        max_knots: int | None = None,
        max_steps: int | None = None,
        tol: float | None = None,
        knot_reward: float | None = None,
        input_reward: float | None = None,
        separation: float | None = None,
    ) -> None:
        given = {"structure": structure, "smooth": smooth, "max_knots": max_knots, "max_steps": max_steps, "tol": tol}
        given |= {"knot_reward": knot_reward, "input_reward": input_reward, "separation": separation}
        self.model, self._stopped, self._rounds = model, "running", list[Round]()
        self._grower: LayerScheduler | FeatureScheduler | _ModelScheduler
        if isinstance(model, ShapeConstrainedLayer):
            self._grower = LayerScheduler(model, optimizer, given)
        elif isinstance(model, DeepKernelGP):
            self._grower = FeatureScheduler(model, checked_options(model.head, **given))
        else:
            self._grower = _ModelScheduler(model, checked_options(model, **given))

    @property
    def history(self) -> History:
        """The rounds so far."""
        return History(tuple(self._rounds), self._stopped, self._grower.trials)

    def step(self) -> Round | None:
        """Make one round and return its record, or return `None` if there is no move to make.

        If a model's data or basis have changed since the last call, the search is run again first. A layer may grow
        again after more training.
        """
        record, self._stopped = self._grower.step(len(self._rounds))
        self._rounds += [record] if record else []
        return record

    def state_dict(self) -> dict[str, bytes]:
        """The history, and the rows that it has watched since its last step. The keys and the types never change."""
        return {"record": packed(self.history, self._grower.rows)}

    def load_state_dict(self, state_dict: dict[str, bytes]) -> None:
        """Go on from there. A layer that has fewer knots than it then had gets them first."""
        history, rows = unpacked(state_dict["record"])
        self._grower.resume(history, rows)
        self._rounds, self._stopped = list(history), history.stopped


class _ModelScheduler:
    rows: tuple[torch.Tensor, ...] = ()

    def __init__(self, model: ConstrainedGP, options: Options) -> None:
        self.model, self._options, self._cache = model, options, Cache()
        self.trials: list[Trial] = []
        self._first_basis = model.basis

    def resume(self, history: History, rows: tuple[torch.Tensor, ...]) -> None:
        """The search starts afresh from the model's own basis."""
        self.trials = list(history.trials)

    def step(self, done: int) -> tuple[Round | None, str]:
        model, options = self.model, self._options
        if model.problem.rows.X.requires_grad and options.tol is None:
            return self._step_for_features(done)
        with torch.inference_mode(False), torch.no_grad():
            kept = self._kept().get("search")
            if total(model.domain.new_tensor(float(kept is None)), model.problem.group) or kept is None:
                problem = model.problem.map(torch.Tensor.detach)
                search = Search(problem, model.basis, model.hyperparameters, options, policy_for(options))
                search.run()
                self.trials += search.trials
                kept = search, search.grow()
            search, rounds = kept
            may_step = options.max_steps is None or done < options.max_steps
            record = next(rounds, None) if may_step else None
        problem = dataclasses.replace(search.problem, rows=model.problem.rows)
        if (problem.family, problem.link) != (model.problem.family, model.problem.link):
            model.adopt(State(problem, model.basis), search.own)
        model.state = dataclasses.replace(model.state, problem=problem)
        model.basis = search.basis
        self._kept()["search"] = kept
        return record, "running" if record else search.stopped if may_step else "max_steps"

    def _step_for_features(self, done: int) -> tuple[Round | None, str]:
        model, options, started = self.model, self._options, time.perf_counter()
        if options.max_steps is not None and done >= options.max_steps:
            return None, "max_steps"
        with torch.inference_mode(False), torch.no_grad():
            old, problem = model.basis, model.problem.map(torch.Tensor.detach)
            start = problem.completed(self._first_basis, stretched=True)
            search = search_for_features(
                dataclasses.replace(problem, chooses_family=False), start, model.hyperparameters, options
            )
        self.trials += search.trials
        model.basis = search.basis
        return record_of_growth(old, model.basis, started), search.stopped if model.basis == old else "running"

    def _kept(self) -> dict[str, tuple[Search, Iterator[Round]]]:
        model = self.model
        return self._cache.entries([*vars(model.problem.rows).values(), model.domain, model.basis])

"""What `MaxMod` does for a `DeepKernelGP`: it plans the head's knots on the latest minibatches."""

import dataclasses
import math
import time

import torch
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.ranks import from_first_rank, gathered
from torchmaxmod.errors import InputError
from torchmaxmod.fitting.deep_kernel import DeepKernelGP
from torchmaxmod.fitting.host import on_host
from torchmaxmod.gp.hyperparameters import Hyperparameters
from torchmaxmod.layers.base import basis_of, described
from torchmaxmod.maxmod.history import History, Round, Trial, moves_between
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.policy import LEARNT_FEATURES
from torchmaxmod.maxmod.search import Search
from torchmaxmod.models.state import GRID_FEATURES
from torchmaxmod.problem.observations import Observations
from torchmaxmod.problem.problem import Problem

BUDGET = 256  # Knots, by default. A step of training is cubic in them.


class FeatureScheduler:
    """With `torch.distributed`, the first rank decides on the rows of all."""

    def __init__(self, model: DeepKernelGP, options: Options) -> None:
        self.model, self.options, self.trials = model, options, list[Trial]()

    @property
    def rows(self) -> tuple[Tensor, ...]:
        """The features and the targets that have been watched since the last step, on the CPU."""
        return tuple(torch.cat(parts).cpu() for parts in zip(*self.model.watched, strict=True))

    def resume(self, history: History, rows: tuple[Tensor, ...]) -> None:
        """The knots come with the model's own state dict."""
        self.trials, device = list(history.trials), self.model.head.domain.device
        self.model.watched.clear()
        if rows:
            self.model.watched.append((rows[0].to(device), rows[1].to(device)))

    @torch.no_grad()
    def step(self, done: int) -> tuple[Round | None, str]:
        if self.options.max_steps is not None and done >= self.options.max_steps:
            return None, "max_steps"
        head, started = self.model.head, time.perf_counter()
        group = torch.distributed.group.WORLD if torch.distributed.is_initialized() else None
        if not (shares := [own for own in gathered(self.rows, group) if own]):
            raise InputError(
                "MaxMod has seen no minibatch since its last step. Call step() after an epoch of training."
            )

        def decide() -> tuple[dict[str, Tensor], list[Trial], str]:
            X, y = (torch.cat(parts) for parts in zip(*shares, strict=True))
            problem, own = on_host(head.problem, head.hyperparameters)
            search = search_for_features(
                problem.with_rows(Observations.of(X, y)), self.model.least_basis.to("cpu"), own, self.options
            )
            return described(search.basis), search.trials, search.stopped

        description, trials, stopped = from_first_rank(decide, group)
        old, self.trials = head.basis, [*self.trials, *trials]
        self.model.watched.clear()
        head.basis = basis_of(description)
        return record_of_growth(old, head.basis, started), stopped if head.basis == old else "running"


def record_of_growth(old: HatBasis, new: HatBasis, started: float) -> Round | None:
    """`None` if nothing has grown. The figures of a round would be of features that no longer exist, so it has none."""
    if new == old:
        return None
    return Round(moves_between(old, new), new, math.nan, 0.0, math.nan, math.nan, time.perf_counter() - started)


def search_for_features(problem: Problem, start: HatBasis, own: Hyperparameters, options: Options) -> Search:
    """A finished search on features that are being learnt. They move, so the knots of earlier steps are no start."""
    structure = (
        "tensor" if options.structure == "auto" and problem.columns.count <= GRID_FEATURES else options.structure
    )
    options = dataclasses.replace(
        options,
        structure=structure,
        given_basis=bool(start.axes),
        max_knots=options.max_knots or max(BUDGET, start.size),
    )
    search = Search(problem, start, own, options, LEARNT_FEATURES)
    search.run()
    return search

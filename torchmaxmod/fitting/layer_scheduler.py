"""MaxMod for a layer: it watches the rows of ordinary backward passes, and grows the basis between them."""

import collections
import functools
import math
import time
import weakref
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.common.ranks import from_first_rank, gathered
from torchmaxmod.constraints.landmarks import wrapped
from torchmaxmod.errors import InputError, UnsupportedError
from torchmaxmod.layers.base import CPU, basis_of, described, periods_of
from torchmaxmod.layers.growth import Grower, Seen
from torchmaxmod.layers.shape_layer import ShapeConstrainedLayer
from torchmaxmod.layers.tabled import ONE_GRID
from torchmaxmod.maxmod.history import History, Round, moves_between
from torchmaxmod.maxmod.options import Options

WATCHED_ROWS = 8_192  # Older gradients are of a function that training has left behind.


class Watcher:
    """A forward hook that keeps the last rows with their gradients. It never waits for the device.

    A copy of the layer, as in an average or a pickle, gets one that does nothing.
    """

    def __init__(self, is_on: bool = False) -> None:
        self.is_on, self.count, self.batches = is_on, 0, collections.deque[Seen]()

    @torch.compiler.disable
    def __call__(self, layer: Any, arguments: tuple[Tensor, ...], named: dict[str, Tensor], output: Tensor) -> Tensor:
        if not (self.is_on and layer.training):
            return output
        # These zeros get the output's gradient only in passes that reach the weight, and so not in one for a slope.
        zeros = layer.weight[:0].sum().expand_as(output)
        if not zeros.requires_grad:
            return output
        given = dict(zip(("X", "context"), arguments, strict=False)) | named
        X, context = given["X"], given.get("context")
        parts = X, X[..., :0] if context is None else context
        rows = [
            part.detach().expand(*output.shape[:-1], -1)[None].flatten(0, -2)[-WATCHED_ROWS:].clone() for part in parts
        ]
        zeros.register_hook(functools.partial(self._keep, *rows))
        return output + zeros

    def add(self, batch: Seen) -> None:
        self.batches.append(batch)
        self.count += len(batch.X)
        while self.count - len(self.batches[0].X) >= WATCHED_ROWS:
            self.count -= len(self.batches.popleft().X)

    def clear(self) -> None:
        self.count = 0
        self.batches.clear()

    def _keep(self, X: Tensor, context: Tensor, gradient: Tensor | None) -> None:
        if gradient is not None and not torch.is_grad_enabled():  # With a graph, this pass is not the last.
            rows = gradient.detach().reshape(-1, gradient.shape[-1])
            self.add(Seen(X, len(rows) * rows[-WATCHED_ROWS:].float(), context))  # Most losses are means.

    def __reduce__(self) -> tuple[type, tuple]:
        return Watcher, ()


class LayerScheduler:
    """What `MaxMod` does for a layer, with its options as they were `given`."""

    trials = ()  # A layer's moves are scored by gradients, and go before no judge.

    def __init__(
        self, layer: ShapeConstrainedLayer, optimizer: torch.optim.Optimizer | None, given: dict[str, Any]
    ) -> None:
        options, usual = Options(**given), Options()
        for name in given.keys() - {"max_knots", "max_steps"}:
            if given[name] != getattr(usual, name) and given[name] != "additive":
                raise UnsupportedError(f"MaxMod takes no {name}={given[name]!r} for a layer. Leave it out.")
        if optimizer is None:
            raise InputError(
                "A layer gets new parameters as it grows, so pass its optimiser: MaxMod(layer, optimizer=...)."
            )
        layer.check_growth(optimizer)
        self.layer, self.optimizer, self.options, size = layer, optimizer, options, layer.basis.size
        self.budget = options.max_knots or max(ONE_GRID, 2 * size)
        if size > self.budget:
            raise InputError(f"The basis already has {size} knots. Raise max_knots, or start smaller.")
        self._watcher = Watcher(True)
        weakref.finalize(self, layer.register_forward_hook(self._watcher, with_kwargs=True).remove)

    @property
    def rows(self) -> tuple[Tensor, ...]:
        """Those that it has watched since its last step, as in `Seen`; or nothing."""
        return tuple(torch.cat([own.to(CPU) for own in part]) for part in zip(*self._watcher.batches, strict=True))

    def resume(self, history: History, rows: tuple[Tensor, ...]) -> None:
        if len(history) and not self.layer.basis.to(CPU).contains(history[-1].basis):
            self.layer.refine(history[-1].basis, optimizer=self.optimizer)
        self._watcher.clear()
        if rows:
            self._watcher.add(Seen(*rows))

    @torch.no_grad()
    def step(self, done: int) -> tuple[Round | None, str]:
        if self.options.max_steps is not None and done >= self.options.max_steps:
            return None, "max_steps"
        started, old = time.perf_counter(), self.layer.basis.to(CPU)
        group = torch.distributed.group.WORLD if torch.distributed.is_initialized() else None
        if not (shares := [own for own in gathered(self.rows, group) if own]):
            raise InputError(
                "MaxMod has seen no backward pass through the layer since its last step. Call step() after an epoch, "
                "with the layer in training mode."
            )

        def decide() -> tuple[dict[str, Tensor], float, bool]:
            with CPU:
                may_join = self.layer.outputs.is_grid and self.options.structure != "additive"
                grown = Grower(old, self._seen(shares), self.budget, may_join).step()
            return described(grown.basis), grown.criterion, grown.over_budget

        description, criterion, over_budget = from_first_rank(decide, group)
        self._watcher.clear()
        if (new := basis_of(description)) == old:
            return None, "max_knots" if over_budget else "evidence"
        self.layer.refine(new, optimizer=self.optimizer)
        seconds = time.perf_counter() - started
        return Round(moves_between(old, new), new, criterion, 0.0, math.nan, math.nan, seconds), "running"

    def _seen(self, shares: list[tuple[Tensor, ...]]) -> Seen:
        """The rows of all ranks, each once: a row that came round again would vouch for its own noise."""
        layer, most = self.layer, WATCHED_ROWS // len(shares)
        X, gradients, context = (
            torch.cat([own[-most:] for own in part]).double() for part in zip(*shares, strict=True)
        )
        is_finite = torch.cat([X, gradients, context], 1).isfinite().all(1)  # A loss scaler lets some overflow.
        if not is_finite.any():
            raise InputError("All gradients that MaxMod has seen are NaN or inf. Check the inputs and the loss.")
        X, gradients, context, basis = X[is_finite], gradients[is_finite], context[is_finite], layer.basis.to(CPU)
        distinct, labels = torch.cat([X, context], 1).unique(dim=0, return_inverse=True)
        X, context = distinct.split([X.shape[1], context.shape[1]], 1)
        totals = gradients.new_zeros(len(X), gradients.shape[1]).index_add(0, labels, gradients)
        X = wrapped(X, periods_of(basis, layer.constraints)).clone()
        for dim, knots in basis.knots.items():
            X[:, dim].clamp_(knots[0], knots[-1])
        low, high = layer.output_range.to(CPU)
        return Seen(X, totals / labels.bincount()[:, None] * (high - low) / (high - low).mean(), context)

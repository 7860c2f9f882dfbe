"""Past the domain a function is its value at the nearest point, plus a `Tail` for each end that has been passed."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.basis import evaluation, functions
from torchmaxmod.basis.gridless import Gridless
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.numerics import PROBES
from torchmaxmod.constraints.landmarks import Periodic, Through
from torchmaxmod.constraints.shapes import Bounded, BuiltIn, value_limits
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.gp.solution import Solution
from torchmaxmod.paths.continuation import Continuation, Source
from torchmaxmod.paths.tail import NODES, Tail

# On a link's scale a function stops this far from the MAP's values. That is 13 decades, and leaves a variance finite.
FURTHEST = 30.0


class Tails:
    """Those of the MAP of a `solution`, or of some draws. Each is worked out when a point first passes its end.

    Args:
        solution: The fit.
        system: That of the functions, which gives their basis.
        coefficients: `size`, or `S x size`.
        seed: Of the draws' doubt; `None` for the MAP, which has none.
        own_slopes: Whether a point near the domain keeps its own slope, or takes the average one.
    """

    def __init__(
        self,
        solution: Solution,
        system: InequalitySystem,
        coefficients: Tensor,
        seed: int | None,
        own_slopes: bool = True,
    ) -> None:
        self.own_slopes = own_slopes
        self.solution, self.system, self.basis, self.seed = solution, system, system.basis, seed
        self.coefficients = coefficients.reshape(-1, self.basis.size)
        self._known: dict[tuple[int, int], Tail] = {}
        columns = solution.problem.columns
        self.dims = tuple(dim for dim in self.basis.axes if not (columns.type_of(dim).levels or dim in columns.periods))

    def at(self, dim: int, side: int) -> Tail:
        """The tail at the lower or upper `side`, 0 or 1, of one of `dims`."""
        if (dim, side) not in self._known:
            # It is kept, and later calls may want gradients in X, or in coefficients that have them.
            with torch.inference_mode(False), torch.enable_grad():
                fibres = self.solution.fibres
                own_slopes = self.own_slopes and (fibres is None or dim not in fibres.dims)
                continuation = Continuation(self._source, dim, side, own_slopes, of_grids=fibres is None)
                tail = continuation.tail(self._shapes, self.basis, self.coefficients, self._noise(dim, side))
            self._known[dim, side] = tail
        return self._known[dim, side]

    def passed(self, X: Tensor) -> Tensor:
        """Which ends each of `... x D` points has passed: `... x 2 x D`."""
        return torch.stack([self._box[0] > X, self._box[1] < X], -2)

    def is_past(self, X: Tensor) -> Tensor:
        """Which of `... x D` points lie in any tail."""
        return self.passed(X).flatten(-2).any(-1)

    def extended(self, values: Tensor, X: Tensor) -> Tensor:
        """The functions at `n x D` points, from their `S x n` `values` at the nearest points of the domain.

        Those are overwritten, since a copy of all draws would cost more than the few points past the domain do.
        """
        if len(rows := self._rows_past(X)):
            values[:, rows] = self._unclipped(values[:, rows], X[rows]).clamp(*self.limits)
        return values

    def extended_slopes(self, slopes: Tensor, values: Tensor, X: Tensor, dim: int) -> Tensor:
        """Their slopes along an input, from the `slopes` and the `values` of the functions that are flat outside."""
        if not len(rows := self._rows_past(X)):
            return slopes
        X, found = X[rows], slopes[:, rows]
        for tail, some in self._each(X):
            found = found.index_add(1, some, tail.derivatives(X[some], dim))
        for block, table, moved, rates in self._drifted(X):
            if dim in block.dims:
                found = found + (rates[:, dim, None] * block.slopes(table, moved, dim, True)).mT
                found = found - block.slopes(table, X, dim).mT
        values = self._unclipped(values[:, rows], X)
        return slopes.index_copy(1, rows, found * (values == values.clamp(*self.limits)))

    def added(self, X: Tensor) -> Tensor:
        """What the tails add at `n x D` points, before any clipping: `S x n`."""
        return self._unclipped(X.new_zeros(len(self.coefficients), len(X)), X)

    def offsets(self, X: Tensor) -> Tensor:
        """The part of that which does not come from the blocks without a grid."""
        values = X.new_zeros(len(self.coefficients), len(X))
        for tail, some in self._each(X):
            values = values.index_add(1, some, tail.values(X[some]))
        return values

    def moved(self, X: Tensor) -> Tensor:
        """Where those blocks see the points."""
        return next((moved for _, _, moved, _ in self._drifted(X)), X)

    @cached_property
    def shared(self) -> "Tails":
        """With the average slope at every point. Any other function with the shape keeps it if these are `added`."""
        return Tails(self.solution, self.system, self.coefficients, self.seed, False)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """Of the standardised values."""
        solution, problem = self.solution, self.solution.problem
        bounds = value_limits(problem.link.carried(problem.constraints))
        lower, upper = ((bound - solution.system.loc) / problem.scale for bound in bounds)
        if problem.link.name == "identity":
            return lower, upper
        values = evaluation.evaluate(solution.basis, solution.mode.coefficients.detach(), self._source.rows)
        reach = FURTHEST / problem.scale
        return max(lower, float(values.min()) - reach), min(upper, float(values.max()) + reach)

    def _rows_past(self, X: Tensor) -> Tensor:
        return self.is_past(X).nonzero()[:, 0]

    def _each(self, X: Tensor) -> Iterator[tuple[Tail, Tensor]]:
        """The tails that some points lie in, each with the numbers of those."""
        passed = self.passed(X)
        for side, dim in passed.any(0).nonzero().tolist():
            yield self.at(dim, side), passed[:, side, dim].nonzero()[:, 0]

    def _unclipped(self, values: Tensor, X: Tensor) -> Tensor:
        values = values + self.offsets(X)
        for block, table, moved, _ in self._drifted(X):
            values = values + (block.values(table, moved, True) - block.values(table, X)).mT
        return values

    def _drifted(self, X: Tensor) -> Iterator[tuple[Gridless, Tensor, Tensor, Tensor]]:
        """Each block without a grid, its coefficients, where it sees the points, and how fast those move with `X`."""
        for block, own in self.basis.split(self.coefficients)[1]:
            if block is self.basis.levels:
                continue
            moved, rates = X.clone(), torch.ones_like(X)
            for dim, axis in block.axes.items():
                moved[:, dim] = X[:, dim].clamp(axis.knots[0], axis.knots[-1])
                rates[:, dim] = (moved[:, dim] == X[:, dim]).to(X)
            for tail, some in self._each(X):
                if tail.drift and tail.dim in block.dims:
                    fading = (-tail.distances(X[some]) / tail.drift).exp()
                    moved[some, tail.dim] += tail.unit * tail.drift * (1 - fading)
                    rates[some, tail.dim] = fading
            yield block, own.mT, moved, rates

    @cached_property
    def _box(self) -> Tensor:
        """The domain, without end along the inputs that have no tails."""
        with torch.inference_mode(False):
            domain = self.solution.problem.domain
            box = domain.new_tensor([[-math.inf], [math.inf]]).repeat(1, domain.shape[1])
            for dim in self.dims:
                box[:, dim] = self.basis.knots[dim][[0, -1]]
            return box

    @cached_property
    def _source(self) -> Source:
        solution, problem = self.solution, self.solution.problem
        basis, mode = solution.basis, solution.mode.coefficients
        if lines := self.basis.axes.keys() - basis.axes.keys():  # Draws vary along inputs on which the MAP is flat.
            wider = HatBasis.on([*basis.blocks, *zip(lines)], self.basis.axes | basis.axes, basis.gridless)
            basis, mode = wider, functions.transfer(basis, mode, wider)
        return Source(
            basis,
            mode,
            problem.independent_rows(PROBES),
            problem.count,
            solution.gaussian.noise * problem.count / solution.gaussian.data.total_weight,
            solution.periods,
            problem.constraints,
            problem.scale,
            self.dims,
        )

    @cached_property
    def _shapes(self) -> InequalitySystem:
        """The shapes that a point's own slope could break. Bounds are kept by clipping, and periods by linearity."""
        problem = self.solution.problem
        shapes = [c for c in problem.constraints if isinstance(c, BuiltIn)]
        kept = tuple(c for c in shapes if not isinstance(c, Bounded | Through | Periodic))
        kept = kept if self.solution.fibres is None else ()
        return problem.system(self.basis.grids_only, kept).varied(False, self.system.turns)

    def _noise(self, dim: int, side: int) -> Tensor | None:
        """From a seed for each tail, so that it does not matter which is asked for first; and in mirrored pairs."""
        if self.seed is None:
            return None
        like, seed = self.coefficients, int(np.random.SeedSequence([self.seed, dim, side]).generate_state(1)[0])
        generator = torch.Generator(like.device).manual_seed(seed)
        half = torch.randn(math.ceil(len(like) / 2), NODES, generator=generator, dtype=like.dtype, device=like.device)
        return torch.cat([half, -half])[: len(like)]

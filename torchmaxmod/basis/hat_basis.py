"""The basis: a sum of tensor grids."""

import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation, functions
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout, join_groups
from torchmaxmod.common import size_limits
from torchmaxmod.common.arguments import as_tensor
from torchmaxmod.common.numerics import PROBES
from torchmaxmod.common.types import Numbers, Table
from torchmaxmod.errors import InputError


class HatBasis(Layout):
    """Products of one-dimensional hat functions or cubic splines, on one grid or on a sum of grids.

    A function is a vector of `size` coefficients: block after block, the values at that block's
    knots, with the last input varying fastest. Inputs are sorted within a block, and blocks by their
    inputs. `HatBasis({})` spans the constants. A basis never changes: growing returns a new one.

    A basis that a fit has made may also have blocks without a grid. Their coefficients come last, and are weights of
    features, not values. `insert`, `activate`, `merge` and `refine` keep them.

    Args:
        blocks: `{dim: knots}` for one grid, or a list of those. Knots are increasing, at least two, and in
            the input's own units. Any two blocks may share one input, with the same knots in both.
        smooth: The inputs that are interpolated by the not-a-knot cubic spline; the others are piecewise linear.

    Attributes:
        blocks: The inputs of each block.
        knots: The knots of each active input, but for a category of over 256 levels that has a block of its own.
        smooth: The inputs that are cubic, in order.
        active_dims: The inputs that the basis uses, in order.
        size: The number of basis functions.
        gridless: The blocks without a grid, each with its `kind` (`"kernel"`, `"ridges"` or `"levels"`), `dims` and
            `size`.

    Example:
        >>> basis = HatBasis([{0: [0, 0.2, 1], 2: [0, 1]}, {1: [-1, 1]}])
        >>> basis.blocks, basis.size, basis.insert(2, 0.5).size
        (((0, 2), (1,)), 8, 11)
    """

    def __init__(
        self, blocks: Mapping[int, Numbers] | Sequence[Mapping[int, Numbers]], *, smooth: Iterable[int] = ()
    ) -> None:
        grids = [blocks] if isinstance(blocks, Mapping) else blocks
        if not isinstance(grids, Sequence) or not all(isinstance(grid, Mapping) for grid in grids):
            raise InputError("HatBasis takes {input: knots}, or a list of those, as in {0: [0, 0.5, 1]}.")
        if not isinstance(smooth, Iterable):
            raise InputError(f"smooth lists the inputs that are cubic, as in smooth=[0, 2], not {smooth!r}.")
        cubic = [int(dim) if isinstance(dim, Tensor) else dim for dim in smooth]
        axes: dict[int, Axis] = {}
        for dim, values in (item for grid in grids for item in grid.items()):
            axis = _as_axis(dim, values, dim in cubic)
            if not torch.equal(axes.setdefault(int(dim), axis).knots, axis.knots):
                raise InputError(f"Input {dim} is in two blocks with different knots. Give it the same in both.")
        if unknown := [dim for dim in cubic if dim not in axes]:
            raise InputError(f"smooth names input {unknown[0]!r}, which has no knots. The basis has {sorted(axes)}.")
        groups = [sorted(map(int, grid)) for grid in grids]
        _check_overlaps(groups)
        super().__init__(groups, axes)
        self.check_size()

    def check_size(self) -> None:
        """Refuse more knots than a vector of coefficients can hold."""
        remedy = "Use fewer knots, or split the inputs into blocks, whose knots add instead of multiplying."
        size_limits.check(self.size, size_limits.KNOTS, "The number of knots", remedy)

    def __call__(self, X: Table) -> Tensor:
        """The features, `... x D -> ... x size`. `evaluate` needs no such matrix."""
        X = self._points(X)
        return evaluation.features(self.to(X.device), X.double()).to(X.dtype)

    def evaluate(self, coefficients: Tensor, X: Table) -> Tensor:
        """Functions at points, `(S x size, ... x D) -> S x ...` for any shape `S`; flat past the ends."""
        X = self._points(X)
        coefficients = _as_coefficients(coefficients, self).to(X.device)
        return evaluation.evaluate(self.to(X.device), coefficients, X.double()).to(X.dtype)

    def insert(self, dim: int, knots: Numbers) -> "HatBasis":
        """Add one knot, or several, to an active input."""
        old = self.knots[self._active(dim)]
        new = as_tensor(knots, "knots", old.device).double().reshape(-1)
        if not ((new >= old[0]) & (new <= old[-1])).all():
            raise InputError(f"New knots of input {dim} must lie between {old[0]:g} and {old[-1]:g}.")
        return self.with_axes({dim: _as_axis(dim, torch.cat([old, new]).unique(), dim in self.smooth)})

    def activate(self, dim: int, knots: Numbers, *, beside: int | None = None, smooth: bool = False) -> "HatBasis":
        """Add an input, cubic if `smooth`: in the first block of the input `beside`, or else as a block of its own."""
        if dim in self.knots:
            raise InputError(f"Input {dim} is already active. Use insert to give it more knots.")
        home = () if beside is None else self.blocks[self.block_of(self._active(beside))]
        blocks = [block for block in self.blocks if block != home] + [(*home, dim)]
        return self.on(blocks, {**self.axes, dim: _as_axis(dim, knots, smooth)}, self.gridless)

    def merge(self, first: int, second: int) -> "HatBasis":
        """Join the first blocks of two inputs into one grid, with any block that then shares two inputs with it."""
        if self.block_with((self._active(first), self._active(second))) is not None:
            return self
        joined = self.blocks[self.block_of(first)] + self.blocks[self.block_of(second)]
        return self.on(join_groups([*self.blocks, joined], 1), self.axes, self.gridless)

    def refine(self, coefficients: Tensor, finer: "HatBasis") -> Tensor:
        """The coefficients of the same function on `finer`, a basis grown from this one."""
        if not finer.contains(self):
            raise InputError("The finer basis must keep all knots and blocks of this one. Try project.")
        return functions.transfer(self, _as_coefficients(coefficients, self), finer)

    def project(self, function: Callable[[Tensor], Tensor], anchor: Numbers | None = None) -> Tensor:
        """The coefficients that interpolate `function` at the knots; those of a gridless block are zero.

        Args:
            function: Maps `n x D` points to `n` values.
            anchor: A point that fixes the inputs outside each block. By default it is the middle of
                each active input, and 0 for the others, up to the last active one.
        """
        if anchor is None:
            knots = [self.knots.get(dim) for dim in range(max(self.active_dims, default=0) + 1)]
            anchor = [0.0 if t is None else float(t[0] + t[-1]) / 2 for t in knots]
        device = next((t.device for t in self.knots.values()), None)
        return functions.project(self, function, self._points(anchor).double().to(device))

    def distance(self, coefficients: Tensor, other: "HatBasis", other_coefficients: Tensor) -> Tensor:
        """The L² distance to a function on `other`: the root mean square over the knots' box.

        It is exact for grids, and estimated from 4,096 points if there is a gridless block.
        """
        own, others = _as_coefficients(coefficients, self), _as_coefficients(other_coefficients, other)
        common = functions.union(self, other)
        if self.gridless or other.gridless:
            X = functions.spread_points(common.with_levels(self.levels or other.levels), 8 * PROBES)
            return (self.evaluate(own, X) - other.evaluate(others, X)).square().mean(-1).sqrt()
        if common.contains(self) and common.contains(other):
            self.on(common.blocks, common.axes)  # refuses one that is too large
            gap = functions.transfer(self, own, common) - functions.transfer(other, others, common)
            return functions.mean_square(common, gap).sqrt()
        first, second = (self, own), (other, others)  # no one basis holds both hats and splines
        terms = [functions.mean_product(*a, *b, common) for a, b in ((first, first), (second, second), (first, second))]
        return (terms[0] + terms[1] - 2 * terms[2]).clamp_min(0).sqrt()

    def to(self, device: torch.device | str) -> "HatBasis":
        """The same basis on `device`."""
        moved = {dim: axis.knots.to(device) for dim, axis in self.all_axes.items()}
        if all(moved[dim] is axis.knots for dim, axis in self.all_axes.items()):
            return self
        axes = {dim: Axis(knots, dim in self.smooth) for dim, knots in moved.items()}
        return self.on(self.blocks, axes, [block.remade(device) for block in self.gridless])

    def __repr__(self) -> str:
        grids = (" * ".join(f"x{dim}[{len(self.knots[dim])}]" for dim in block) for block in self.blocks if block)
        smooth = f"smooth={self.smooth}, " if self.smooth else ""
        return f"HatBasis({' + '.join([*grids, *map(repr, self.gridless)]) or 'constant'}, {smooth}size={self.size})"

    def _active(self, dim: int) -> int:
        if dim not in self.knots:
            raise InputError(f"Input {dim} is not active: the basis has knots for {list(self.knots)}.")
        return dim

    def _points(self, value: Numbers) -> Tensor:
        X = as_tensor(value, "X")
        needed = max(self.active_dims, default=0) + 1
        if X.ndim == 0 or X.shape[-1] < needed:
            raise InputError(f"X must be ... x D with D of at least {needed}, not {tuple(X.shape)}.")
        return X


def _as_coefficients(value: Numbers, layout: Layout) -> Tensor:
    coefficients = as_tensor(value, "coefficients")
    if coefficients.shape[-1:] != (layout.size,):
        raise InputError(f"coefficients must be ... x {layout.size}, not {tuple(coefficients.shape)}.")
    return coefficients.double()


def _check_overlaps(blocks: Sequence[Sequence[int]]) -> None:
    seen: dict[tuple[int, ...], Sequence[int]] = {}
    for block in blocks:
        for dims in itertools.combinations(block, min(2, len(block)) or 1):
            if seen.setdefault(dims, block) is not block:
                raise InputError(
                    f"Inputs {list(dims)} are in two blocks, {seen[dims]} and {block}. Join those into one: two "
                    "different blocks may share one input only."
                )


def _as_axis(dim: int, values: Numbers, smooth: bool) -> Axis:
    if not isinstance(dim, numbers.Integral) or int(dim) < 0:
        raise InputError(f"Inputs are numbered from 0; {dim!r} is no such number.")
    knots = as_tensor(values, f"The knots of input {dim}").detach().double().clone()
    if knots.ndim != 1 or len(knots) < 2 or not math.isfinite(knots.sum()) or not (knots.diff() > 0).all():
        raise InputError(f"The knots of input {dim} must be two or more finite, strictly increasing numbers.")
    size_limits.check(len(knots), size_limits.KNOTS_PER_INPUT, f"The number of knots of input {dim}", "Use fewer.")
    axis = Axis(knots, smooth)
    if not axis.overshoot <= size_limits.OVERSHOOT:
        raise InputError(
            f"The knots of input {dim} are too uneven for a spline. Even them out, or leave it out of smooth."
        )
    return axis

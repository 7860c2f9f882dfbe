"""A function that gets its shape as it is evaluated: `f(x, z) = Σ_l φ_l(x) P(α(z))_l`.

Here x are the few inputs of the fibre and z all others. `α(z)` are the control points along x of the function that the
coefficients give, and P is a `FibreMap`. It works on each z alone, so the shape holds at every point, whatever the
coefficients are. The values are then clipped to any bounds.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn

from torchmaxmod.basis.cells import Splines, outer
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common.cache import Cache
from torchmaxmod.common.modules import is_differentiated
from torchmaxmod.common.numerics import CHUNK_ENTRIES, ROUGH_DRAWS
from torchmaxmod.constraints.shapes import UNBOUNDED, value_limits
from torchmaxmod.shaping.control import Control, Tables
from torchmaxmod.shaping.fibre_map import FibreMap
from torchmaxmod.shaping.split import Split, without_clipped

STRAIGHT = 0.1  # For this share of its range past an end, a fibre keeps its own slope. The tail's then takes over.
MOST_PADDING = 3  # Stretches that share a fibre are padded to one length, up to so many times the points.
MOSTLY_BROKEN = 0.2  # If this share of many functions lack the shape, mapping all is quicker than picking those out.
MAPPED_ENTRIES = 1 << 17  # The map holds a dozen temporaries, so it takes fewer entries at once than other work.
PROBE_COUNT = 12  # So many posterior deviations give the sds of the control points, to about a fifth of themselves.


class Beyond(Protocol):
    """The tails of `S` functions."""

    def offsets(self, X: Tensor) -> Tensor:
        """What they add at `n x D` points, `S x n`."""

    def moved(self, X: Tensor) -> Tensor:
        """Where the blocks without a grid see those points."""


class Fibres(nn.Module):
    """For functions on a `layout`, and the part of the shape that its `split` leaves to a map.

    Args:
        layout: The blocks.
        split: Its constraints are in the units of the functions.
        deviations: `PROBE_COUNT x size` draws from the posterior, less its mean.

    Attributes:
        is_portable: Whether every fibre is worked out and mapped, with no branch that depends on the points.
    """

    deviations: Tensor
    ends: Tensor

    def __init__(self, layout: Layout, split: Split, deviations: Tensor) -> None:
        super().__init__()
        fibre, self.is_portable = split.fibre, False
        self.dims, self.shape, self.size = fibre.active_dims, fibre.shapes[0], fibre.size
        self.limits, self.map = value_limits(split.mapped), FibreMap(fibre, without_clipped(split.mapped))
        self.control, self.splines = Control(layout, fibre), Splines(self.dims, fibre.axes)
        self.from_control = Tables({dim: axis.polygon[2] for dim, axis in fibre.axes.items()})
        pins, self._kept = self.map.map.pins, Cache()
        # A tail along another input would lift a pinned face off its value.
        self.continued = [dim for dim in self.dims if pins is None or dim in pins.places]
        self.register_buffer("deviations", self.control.mixed(deviations.mT))
        self.register_buffer("ends", torch.stack([axis.knots[[0, -1]] for axis in fibre.axes.values()], 1))

    def forward(
        self, table: Tensor, X: Tensor, extrapolate: bool = False, tails: Beyond | None = None, length: int = 1
    ) -> Tensor:
        """The functions of a `size x S` table at `n x D` points, `S x n`. Each `length` in a row share a fibre."""
        return self._of_chunk(self.control.mixed(table), X, extrapolate, tails, _Even(length))

    def values(
        self,
        table: Tensor,
        X: Tensor,
        extrapolate: bool = False,
        tails: Beyond | None = None,
        is_copy: Tensor | None = None,
    ) -> Tensor:
        """The same in chunks. Points in a row that differ only along the fibre share its control points.

        That would give the first of them all the gradient in the other inputs. So where that is asked for, only a
        point whose other inputs are a copy of its predecessor's may share, as `is_copy` says.
        """
        others = X.detach().index_fill(1, X.new_tensor(self.dims, dtype=torch.long), 0.0)
        shares = torch.nn.functional.pad((others[1:] == others[:-1]).all(1), (1, 0))[: len(X)]
        if is_differentiated(X):
            shares = shares & (False if is_copy is None else is_copy)
        starts, owners = (~shares).nonzero()[:, 0], (~shares).cumsum(0) - 1
        longest = int(owners.bincount(minlength=1).max())
        mixed, count, parts = self._mixed(table), table.shape[1], []
        if longest <= 1 or longest * len(starts) > MOST_PADDING * len(X):
            chunks = X.split(max(1, CHUNK_ENTRIES // (self.size * max(count, ROUGH_DRAWS))))
            return torch.cat([self._of_chunk(mixed, chunk, extrapolate, tails, _Even(1)) for chunk in chunks], 1)
        step = max(1, CHUNK_ENTRIES // max(self.size * max(count, longest, ROUGH_DRAWS), count * longest))
        ends = [*starts[::step].tolist(), len(X)]
        for some, (first, last) in zip(starts.split(step), itertools.pairwise(ends), strict=True):
            runs = _Uneven(some - first, owners[first:last] - owners[first])
            parts.append(self._of_chunk(mixed, X[first:last], extrapolate, tails, runs))
        return torch.cat(parts, 1)

    def _mixed(self, table: Tensor) -> Tensor:
        """A loop asks about the same draws again and again, so the last of many are kept."""
        if table.shape[1] <= ROUGH_DRAWS or is_differentiated(table) or torch.is_inference_mode_enabled():
            return self.control.mixed(table)
        if "mixed" not in (kept := self._kept.entries([table])):
            kept["mixed"] = self.control.mixed(table)
        return kept["mixed"]

    def _of_chunk(
        self, table: Tensor, X: Tensor, extrapolate: bool, tails: Beyond | None, runs: "_Even | _Uneven"
    ) -> Tensor:
        inside = self._within(X, 0.0, ())
        control = self._shaped(table, runs.firsts(inside), extrapolate, tails)
        values = runs.combined(control, self._weights(X, extrapolate))
        if tails is not None:
            near, far = self._within(X, STRAIGHT, self.continued), self._within(X, math.inf, self.continued)
            values = values + tails.offsets(far) - tails.offsets(near)
            slopes = self._end_slopes(control)
            past = torch.cat(
                [(near - inside)[:, self.dims].clamp_max(0), (near - inside)[:, self.dims].clamp_min(0)], 1
            )
            values = values + runs.combined(slopes, past)
        return values if self.limits == UNBOUNDED else values.clamp(*self.limits)

    def features(self, X: Tensor, extrapolate: bool = False) -> Tensor:
        """What each coefficient adds to the control points at `n x D` points, before the map: `n x size x knots`."""
        identity = self.deviations.new_ones(sum(self.control.sizes)).diag()
        return self.control(self._mixed(identity), self._within(X, 0.0, ()), extrapolate)

    def of_control(self, control: Tensor, X: Tensor, extrapolate: bool = False) -> Tensor:
        """`S x n` values, from `n x S x knots` control points that have yet to get the shape."""
        values = _Even(1).combined(self._mapped(control, self._within(X, 0.0, ())), self._weights(X, extrapolate))
        return values.clamp(*self.limits)

    def _weights(self, X: Tensor, extrapolate: bool) -> Tensor:
        """Of the control points in the value at each point."""
        weights = self.splines(X, extrapolate)
        return outer([weights[dim] @ self.from_control[dim] for dim in self.dims])

    def shaped(self, table: Tensor, X: Tensor) -> Tensor:
        """The control points after the map, `n x S x knots`."""
        return self._shaped(self.control.mixed(table), X, False, None)

    def _shaped(self, table: Tensor, X: Tensor, extrapolate: bool, tails: Beyond | None) -> Tensor:
        control = self.control(table, X, extrapolate, None if tails is None else tails.moved(X))
        if tails is not None:
            control = control + tails.offsets(X).mT[..., None]
        return self._mapped(control, X)

    def _mapped(self, control: Tensor, X: Tensor) -> Tensor:
        count = control.shape[1]
        if self.is_portable:
            doubts = self.map.doubts(self.control(self.deviations, X))[:, None].expand(-1, count, -1)
            return self.map(control.flatten(0, 1), doubts.flatten(0, 1)).unflatten(0, (-1, count))
        is_broken = ~self.map.keeps(control[:, :ROUGH_DRAWS].detach())
        if count >= ROUGH_DRAWS and is_broken.double().mean() > MOSTLY_BROKEN:
            return self._all_mapped(control, self.map.doubts(self.control(self.deviations, X)))
        if count > ROUGH_DRAWS:
            is_broken = ~self.map.keeps(control.detach())
        rows, functions = is_broken.nonzero().unbind(1)
        if not len(rows):
            return control
        needed, owners = rows.unique_consecutive(return_inverse=True)
        doubts = self.map.doubts(self.control(self.deviations, X[needed]))[owners]
        return control.index_put((rows, functions), self.map(control[rows, functions], doubts))

    def _all_mapped(self, control: Tensor, doubts: Tensor) -> Tensor:
        """With the points and the functions innermost in memory, where the map is quickest."""
        count, parts = control.shape[1], []
        step = max(1, MAPPED_ENTRIES // (count * self.size))
        for own, sds in zip(control.split(step), doubts.split(step), strict=True):
            mapped = self.map(own.permute(2, 0, 1).contiguous().flatten(1).mT, sds.mT.repeat_interleave(count, 1).mT)
            parts.append(mapped.mT.unflatten(1, (-1, count)).transpose(0, 1))
        return torch.cat(parts).mT

    def _within(self, X: Tensor, margin: float, widened: Sequence[int]) -> Tensor:
        """Points with each input of the fibre moved into its range, to which some add a `margin` of that."""
        parts = list(X.unbind(1))
        for place, dim in enumerate(self.dims):
            low, high = self.ends[:, place].unbind()
            if not (margin == math.inf and dim in widened):
                room = (high - low) * (margin if dim in widened else 0.0)
                parts[dim] = parts[dim].clamp(low - room, high + room)
        return torch.stack(parts, 1)

    def _end_slopes(self, control: Tensor) -> Tensor:
        """Along each input at its lower end, and then at its upper one: `n x S x 2d`.

        They are averaged over the fibre's other inputs, and so break no shape along those.
        """
        grid = control.flatten(0, 1).unflatten(1, self.shape)
        slopes = [lines.slopes(grid)[:, None].flatten(1, -2).mean(1) for lines in self.map.lines]
        ends = torch.stack([own[:, side] for side in (0, -1) for own in slopes], 1)
        return ends.unflatten(0, (-1, control.shape[1]))


class _Even(NamedTuple):
    """Stretches of points that share a fibre, all of one `length`."""

    length: int

    def firsts(self, X: Tensor) -> Tensor:
        return X.reshape(-1, self.length, X.shape[1])[:, 0]

    def combined(self, control: Tensor, weights: Tensor) -> Tensor:
        """`fibres x S x k` numbers, times the `n x k` weights of the points on each fibre: `S x n`."""
        return (weights.reshape(-1, self.length, weights.shape[1]) @ control.mT).flatten(0, 1).mT


class _Uneven(NamedTuple):
    """The same for any lengths: the first point of each stretch, and the stretch of each point."""

    starts: Tensor
    owners: Tensor

    def firsts(self, X: Tensor) -> Tensor:
        return X[self.starts]

    def combined(self, control: Tensor, weights: Tensor) -> Tensor:
        places = torch.arange(len(self.owners), device=self.owners.device) - self.starts[self.owners]
        padded = weights.new_zeros(len(self.starts), int(places.max()) + 1, weights.shape[1])
        return (padded.index_put((self.owners, places), weights) @ control.mT)[self.owners, places].mT

"""How some functions go on past one end of one input.

With c the nearest point of the domain and d the distance from it, the tail adds `r(d) s(c) + a(d) + seasons(d)`.

- `s(c)` is the slope at c, as far as it depends on the other inputs, and r starts as d and levels off. So near the
  domain each point keeps its own slope. r stops short of where that would break a shape along another input.
- `a` makes up the rest of the trend of the input's effect, which is the function averaged over the other inputs. It
  depends on d alone, so it breaks no shape along those, and its slope is kept within the limits along this one.

r and a are tables of slopes at some distances, and so a limit on the tables holds at every point.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.layout import Layout
from torchmaxmod.paths.waves import Waves

NODES, FURTHEST = (
    48,
    1e3,
)  # The tables have this many distances, up to so many ranges. From there on a tail is straight.


@dataclass(frozen=True)
class Tail:
    """For `S` functions. Its slopes are outwards, and for each unit of distance.

    Attributes:
        dim: The input.
        end: Where the domain ends.
        unit: The change of the input for a distance of 1. It is negative at the lower end.
        nodes: The distances of the tables.
        slopes: Those of a, `S x nodes`.
        rates: Those of r, `S x nodes`.
        face: The layout of s.
        local: Its coefficients, `S x size`.
        drift: The distance for which the blocks without a grid go on by themselves, which keeps their shape.
        waves: The seasons, if there are any.
    """

    dim: int
    end: float
    unit: float
    nodes: Tensor
    slopes: Tensor
    rates: Tensor
    face: Layout
    local: Tensor
    drift: float
    waves: Waves | None

    def distances(self, X: Tensor) -> Tensor:
        """Of `n x D` points; negative for those that are not past this end."""
        return (X[:, self.dim] - self.end) / self.unit

    def values(self, X: Tensor) -> Tensor:
        """What it adds at `n x D` points past its end, `S x n`."""
        distances = self.distances(X)
        values = integrated(self.nodes, self.slopes, distances)[0]
        if self.face.axes:
            reach = integrated(self.nodes, self.rates, distances)[0]
            values = values + reach * evaluation.evaluate(self.face, self.local, X)
        return values if self.waves is None else values + self.waves.values(distances)

    def derivatives(self, X: Tensor, dim: int) -> Tensor:
        """Those of `values` along any input."""
        distances = self.distances(X)
        reach, rates = integrated(self.nodes, self.rates, distances)
        if dim != self.dim:
            return reach * evaluation.slopes(self.face, self.local, X, dim)
        slopes = integrated(self.nodes, self.slopes, distances)[1]
        if self.face.axes:
            slopes = slopes + rates * evaluation.evaluate(self.face, self.local, X)
        return (slopes if self.waves is None else slopes + self.waves.slopes(distances)) / self.unit


def integrated(nodes: Tensor, slopes: Tensor, distances: Tensor) -> tuple[Tensor, Tensor]:
    """The integral from 0, and the value, of polylines through `S x k` slopes at the `nodes` of `nodes_from`: `S x n`.

    The nodes and the distances may be shared by all polylines, or have a row for each.
    """
    # The cells grow by one factor, so a logarithm finds them.
    growth = nodes[..., 2:3] / nodes[..., 1:2] - 1
    cell = (1 + distances.detach() * (growth - 1) / nodes[..., 1:2]).log() / growth.log()
    cell = cell.clamp(0, NODES - 2).long().expand(slopes.shape[0], -1)
    nodes = nodes.expand_as(slopes)
    widths = nodes[:, 1:] - nodes[:, :-1]
    areas = torch.nn.functional.pad((widths * (slopes[:, 1:] + slopes[:, :-1]) / 2).cumsum(1), (1, 0))
    first, past, width = slopes.gather(1, cell), distances - nodes.gather(1, cell), widths.gather(1, cell)
    inside = past.minimum(width)
    last = first + (slopes.gather(1, cell + 1) - first) * inside / width
    return areas.gather(1, cell) + inside * (first + last) / 2 + (past - inside) * last, last


def nodes_from(finest: float, like: Tensor) -> Tensor:
    """Distances from 0 to `FURTHEST`, whose cells grow by one factor and resolve the `finest` distance."""
    steps = torch.linspace(0, 1, NODES, dtype=like.dtype, device=like.device)
    return finest / 2 * (steps * math.log1p(2 * FURTHEST / finest)).expm1()

"""The nearest points within constraints to many points at once, closely enough for draws.

All share one factorisation, so a step of Douglas and Rachford's splitting is two matrix products. Each constraint is
scaled by its slack at the centre of a logarithmic barrier, which is also a safe place to pull a point back towards.
"""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchmaxmod._linalg import symmetric_product

# The barrier's weight in nats. The centre then clears a lone constraint by about as much as the points' mean.
BARRIER = 0.2
# Each constraint's slack at the centre is scaled to CLEARANCE. A larger one gets the points inside sooner but costs
# them some spread, so it only grows once there are more than CROWD constraints.
CLEARANCE, CROWD = 0.6, 600
MARGIN = 0.15  # The points aim this share of the clearance inside, so they are feasible long before they settle.
RELAXATION = 1.8  # Over-relaxation speeds the splitting up; at 2 it would only circle.
STEPS = 40  # The most steps of the splitting, and of Newton's method towards the centre.
SETTLED = 0.04  # The splitting ends once a step moves the points by this share of their distance from the centre,
INSIDE = 0.96  # and on average this share of the way from the centre to a point is feasible.


class Nearest:
    """For the constraints `normals @ z + offsets >= 0`, with `centre` strictly inside."""

    def __init__(self, normals: Tensor, offsets: Tensor, centre: Tensor, span: Tensor | None) -> None:
        self.centre, self._own_centre, self._span = centre if span is None else span @ centre, centre, span
        self._clearance = CLEARANCE * max(len(normals) / CROWD, 1.0) ** 0.5
        rows = normals * (self._clearance / (normals @ centre + offsets))[:, None]
        self._triangle = _factor(rows, torch.ones_like(offsets))[0]
        # In y = Tᵀ(z - centre) the rows are frame @ y, and no large numbers cancel, so float32 will do.
        self._frame = solve_triangular(self._triangle.mT, rows, upper=True, left=False).float()

    @classmethod
    def within(cls, normals: Tensor, offsets: Tensor, start: Tensor) -> "Nearest | None":
        """From a `start` that is about feasible; `None` if the constraints leave no room."""
        span = None
        if 3 * len(normals) < 2 * normals.shape[1]:  # points only move in the span of the normals
            span, triangle = torch.linalg.qr(normals.mT)
            normals, start = triangle.mT, start @ span
        centre = _barrier_centre(normals, offsets, start)
        return None if centre is None else cls(normals, offsets, centre, span)

    def __call__(self, points: Tensor) -> Tensor:
        """For `S x width` points. A few may still lie just outside, so the caller must check."""
        own, frame = points if self._span is None else points @ self._span, self._frame
        pull = solve_triangular(self._triangle.mT, own - self._own_centre, upper=True, left=False).float()
        # x is the slack less its pressure: the nearest feasible slack is its positive part.
        room = (1 - MARGIN) * self._clearance
        x = frame.new_full((len(points), len(frame)), room)
        y = torch.zeros_like(pull)
        for _ in range(STEPS):
            last, y = y, torch.addmm(pull, x.abs().sub_(room), frame)
            rows = y @ frame.mT
            if (y - last).norm() < SETTLED * y.norm() and (-rows.amin(1) / self._clearance).clamp_min(
                1
            ).reciprocal().mean() > INSIDE:
                break
            x.add_(rows.add_(room).sub_(x.clamp_min(0)), alpha=RELAXATION)
        found = self._own_centre + solve_triangular(self._triangle, y.double(), upper=False, left=False)
        return found if self._span is None else points + (found - own) @ self._span.mT


def _barrier_centre(normals: Tensor, offsets: Tensor, z: Tensor) -> Tensor | None:
    """Roughly the least `|z|²/2 - BARRIER Σ log(normals @ z + offsets)`, by a primal-dual Newton method from `z`."""
    gap = normals @ z + offsets
    slack = (gap + (gap.square() + 4 * BARRIER).sqrt()) / 2
    force = BARRIER / slack
    for _ in range(STEPS):
        weights = force / slack
        triangle, failed = _factor(normals, weights)
        if failed:
            break
        wanted = BARRIER / slack + weights * (slack - gap)
        move = torch.cholesky_solve((wanted @ normals - z)[:, None], triangle)[:, 0]
        along = normals @ move
        opening, pressing = gap + along - slack, wanted - weights * along - force
        step = _short_of_zero(slack, opening)
        z, gap, slack = z + step * move, gap + step * along, slack + step * opening
        force = force + _short_of_zero(force, pressing) * pressing
        if (gap > slack / 2).all() and (force * slack / BARRIER).log().abs().mean() < 0.5:
            return z
    return None


def _short_of_zero(values: Tensor, change: Tensor) -> Tensor:
    """The longest step, up to 1, that leaves a twentieth of each positive value."""
    return 1 / (-change / values / 0.95).max().clamp_min(1.0)


def _factor(normals: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    matrix = symmetric_product(normals.mT * weights, normals)
    matrix.diagonal().add_(1)
    return torch.linalg.cholesky_ex(matrix)

"""Quantiles of draws with normal noise, from the draws' moments alone.

With `u` a centred draw in sds of the noise, Taylor's series gives the mixture's distribution function as

    mean Φ(z - u) = Φ(z) - φ(z) Σ_k mean(uᵏ) He_{k-1}(z) / k!

where He are Hermite's polynomials. A moment takes a tenth of the time of Φ at every draw, and serves all levels. The
series converges quickly where the noise is the larger part, as it is for most new observations.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.common.numerics import CHUNK_ENTRIES

TERMS = 20  # Enough for draws whose sd is a third of the noise's. It is even, so that the last moment bounds the rest.
_FACTORIALS = [float(math.factorial(order)) for order in range(TERMS + 1)]
NEWTON_STEPS = 4  # Each doubles the digits of a quantile.


def series_quantiles(rows: Tensor, sds: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """For `n x S` draws, the `levels x n` quantiles, and a bound on the error of each in sds of the noise."""
    mean, step = rows.mean(1), max(1, CHUNK_ENTRIES // 8 // rows.shape[1])
    parts = zip(rows.split(step), mean.split(step), sds.split(step), strict=True)
    moments = torch.cat([_moments((part - centre[:, None]).div_(sd[:, None])) for part, centre, sd in parts])
    # Two polynomials in z for each row: the sum above, and the mixture's density over φ(z).
    terms, hermite = moments / moments.new_tensor(_FACTORIALS), moments.new_tensor(_hermite())
    shortfall, ratio = terms[:, 1:-1] @ hermite[:-1], terms[:, :-1] @ hermite
    z = torch.special.ndtri(levels)[:, None] * (1 + moments[:, 2]).sqrt()
    for _ in range(NEWTON_STEPS):  # Newton's method, from the quantile of a normal with the same variance.
        powers, normal = torch.linalg.vander(z, N=TERMS), (-z.square() / 2).exp() / math.sqrt(2 * math.pi)
        density = normal * (powers * ratio).sum(-1)
        change = (torch.special.ndtr(z) - normal * (powers * shortfall).sum(-1) - levels[:, None]) / density
        z = z - change
    # By Cramér's inequality, no value of the k-th derivative of Φ is over √((k - 1)!) / 2.
    remainder = terms[:, -1] * math.sqrt(_FACTORIALS[-2]) / 2
    return mean + sds * z, change.abs() + remainder / density.abs()


def _moments(centred: Tensor) -> Tensor:
    """Those of orders 0 to `TERMS`, for each row."""
    power = torch.ones_like(centred)
    sums = [power.sum(1), *(power.mul_(centred).sum(1) for _ in range(TERMS))]
    return torch.stack(sums, 1) / centred.shape[1]


@functools.cache
def _hermite() -> np.ndarray:
    """Row k holds the coefficients of He_k, by rising powers."""
    rows = [np.polynomial.hermite_e.herme2poly(unit) for unit in np.eye(TERMS)]
    return np.stack([np.pad(row, (0, TERMS - len(row))) for row in rows])

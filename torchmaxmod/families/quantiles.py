"""Quantiles of draws, alone or with noise. The draws run along the first axis."""

from typing import Protocol

import torch
from torch import Tensor

from torchmaxmod.common.modules import is_differentiated
from torchmaxmod.common.numerics import CHUNK_ENTRIES, NEGLIGIBLE, ROUGH_DRAWS
from torchmaxmod.families.series import series_quantiles

LAST_STEP = 1e-4  # in sds of the noise. Newton's method then errs by about the square of this.
HALVINGS = 64  # So many exhaust a float's digits.


class Standard(Protocol):
    """The distribution of an error over its scale."""

    def cdf(self, scores: Tensor, /) -> Tensor: ...
    def log_pdf(self, scores: Tensor, /) -> Tensor: ...
    def inverse_cdf(self, levels: Tensor, /) -> Tensor: ...


def few_draws(values: Tensor) -> Tensor:
    """`ROUGH_DRAWS` equally likely values that stand for all draws, for mixtures whose terms are costly."""
    return quantiles(values, (torch.arange(ROUGH_DRAWS, device=values.device).to(values) + 0.5) / ROUGH_DRAWS)


def quantiles(values: Tensor, levels: Tensor) -> Tensor:
    """Of the draws themselves: `levels x ...`."""
    rows, place = values.movedim(0, -1), (levels * len(values) - 0.5).clamp(0, len(values) - 1)
    ranks = torch.stack([place.floor(), place.ceil()]).long()
    reach = 1 + int(torch.minimum(ranks, len(values) - 1 - ranks).max()) if len(levels) else len(values)
    if 8 * reach < len(values):  # The ends of an interval need only the tails, which are far quicker to sort.
        ordered = torch.cat([_tail(rows, reach, False), _tail(rows, reach, True).flip(-1)], -1)
        ranks = ranks.where(ranks < reach, ranks - len(values))
    else:
        ordered = rows.sort().values
    below, above = ordered.movedim(-1, 0)[ranks]
    return torch.lerp(below, above, place.frac().reshape(-1, *[1] * (values.ndim - 1)))


def _tail(rows: Tensor, count: int, largest: bool) -> Tensor:
    """The `count` least or largest values of each row, from the end inwards.

    If the values are put in groups, these lie in the `count` groups with the most extreme members. So one quick pass
    rules most values out.
    """
    if rows.shape[-1] % 4 == 0:
        groups = rows.unflatten(-1, (4, -1))
        extremes = groups.detach().amax(-2) if largest else groups.detach().amin(-2)
        chosen = extremes.topk(count, largest=largest, sorted=False).indices
        rows = groups.gather(-1, chosen[..., None, :].expand(*groups.shape[:-1], -1)).flatten(-2)
    return rows.topk(count, largest=largest).values


def mixture_quantiles(errors: Standard, draws: Tensor, sd: Tensor, levels: Tensor, is_normal: bool = False) -> Tensor:
    """Of `draws + sd * errors`: for each level, the `x` at which the mean of `cdf((x - draws) / sd)` is that level."""
    shape = torch.broadcast_shapes(draws.shape[1:], sd.shape)
    rows, sds = draws.movedim(0, -1).expand(*shape, -1).reshape(-1, len(draws)), sd.expand(shape).reshape(-1)
    with torch.no_grad():
        x, left = rows.new_empty(len(levels), len(rows)), torch.arange(len(rows), device=rows.device)
        # Draws that vary more than the noise would need too many terms of the series.
        if is_normal and len(rows) and (rows[:, :ROUGH_DRAWS].std(1, correction=0) < sds).any():
            x, error = series_quantiles(rows, sds, levels)
            left = left[~(error < LAST_STEP**2).all(0)]
        # A step of the solver holds several temporaries of this size.
        for some in left.split(max(1, CHUNK_ENTRIES // 8 // len(draws))) if len(left) else ():
            x[:, some] = _solved(errors, rows[some], sds[some], levels)
    if is_differentiated(draws) or is_differentiated(sd):
        x = _with_derivatives(errors, x, rows, sds, levels)
    return x.view(len(levels), *shape)


def _with_derivatives(errors: Standard, x: Tensor, rows: Tensor, sds: Tensor, levels: Tensor) -> Tensor:
    """The roots `x`, differentiable in the draws and the sds.

    With little noise a root may lie in a gap between two draws, where there is no density. It then moves with those.
    """
    between = quantiles(rows.mT, levels)
    between = x + (between - between.detach())
    for _ in range(2):  # From the root, each step of Newton's method doubles the number of derivatives that are right.
        miss, density = _miss_and_density(errors, x, rows, sds, levels[:, None])
        is_root = (miss.abs() < LAST_STEP * density) & (density > NEGLIGIBLE)
        x = (x - sds * miss / density.where(is_root, 1.0)).where(is_root, between)
    return x


def _miss_and_density(errors: Standard, x: Tensor, rows: Tensor, sds: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    scores = torch.addcmul((x / sds)[..., None], rows, (-1 / sds)[:, None])
    return errors.cdf(scores).mean(-1) - levels, errors.log_pdf(scores).exp().mean(-1)


def _solved(errors: Standard, rows: Tensor, sds: Tensor, levels: Tensor) -> Tensor:
    """The roots for `n x S` draws, `levels x n`, by Newton's steps within a bracket. Each stops by itself."""
    mean = rows.mean(1)
    rows, shifts = rows - mean[:, None], sds * errors.inverse_cdf(levels)[:, None]
    x, reach = shifts + _start(rows, sds, levels), rows.norm(dim=1)  # No draw is further than that from the mean.
    for own, level, shift in zip(x, levels, shifts, strict=True):
        low, high, left = shift - reach, shift + reach, torch.arange(len(rows), device=rows.device)
        enough = (LAST_STEP * level.minimum(1 - level)).clamp_max(NEGLIGIBLE)
        for _ in range(HALVINGS):
            now, sd = own[left], sds[left]
            miss, density = _miss_and_density(errors, now, rows if len(left) == len(rows) else rows[left], sd, level)
            low, high, step = now.where(miss < 0, low), now.where(miss > 0, high), miss * sd / density
            is_near = step.abs() < LAST_STEP * sd
            newton = (now - step).where(is_near | ((now - step >= low) & (now - step <= high)), (low + high) / 2)
            own[left] = now.where(miss.abs() < enough, newton)
            goes_on = ~is_near & (miss.abs() >= enough) & (high - low > NEGLIGIBLE * reach[left])
            if not len(left := left[goes_on]):
                break
            low, high = low[goes_on], high[goes_on]
    return mean + x


def _start(rows: Tensor, sds: Tensor, levels: Tensor) -> Tensor:
    """About what centred draws add to each quantile of the noise.

    Where the noise is the larger part, the mixture is nearly normal. Elsewhere the draws' own quantiles are nearer.
    """
    spread = rows.norm(dim=1).square() / rows.shape[1]
    start = torch.special.ndtri(levels)[:, None] * ((spread + sds.square()).sqrt() - sds)
    if (is_wide := spread > (2 * sds).square()).any():
        start[:, is_wide] = quantiles(rows[is_wide].mT, levels)
    return start

"""Which rows the search sees, chosen without a random generator."""

import math

import torch
from scipy.constants import golden
from torch import Tensor

from torchmaxmod.common import settings
from torchmaxmod.common.numerics import NEGLIGIBLE
from torchmaxmod.common.ranks import total
from torchmaxmod.common.scatter import scattered
from torchmaxmod.problem.problem import Problem

SCREENED_ROWS = 1_000_000  # No more rows are tested, since what these cannot show is under 1e-4 of the noise.
ROUNDING = 2**-49  # A few steps of arithmetic change a float64 by at most this share, or 8 units of its last digit.


def screened(problem: Problem) -> Tensor | slice:
    """Which of this rank's rows the search sees at all: of very many, one from each stretch."""
    count, stretch = len(problem.rows.y), problem.count / SCREENED_ROWS
    if stretch <= 1:
        return slice(None)
    steps = torch.arange(math.ceil(count / stretch), dtype=torch.float64, device=problem.domain.device)
    return ((steps + scattered(steps)) * stretch).long().clamp_max(count - 1).unique_consecutive()


def representative(table: Tensor, X: Tensor, y: Tensor, problem: Problem) -> Tensor:
    """At most `SEARCH_ROWS` rows of `table`, from all processes, in an order of which any first part is a fair sample.

    Rows are picked and ordered by a hash of `X` and `y`. So it does not matter in what order or units they came, or
    which process holds them.
    """
    hashes, order = _hashes(X, y, problem).sort(stable=True)
    table = table[order]
    if problem.count > settings.SEARCH_ROWS or problem.group is not None:
        table = _drawn(table, hashes, problem)
    return table[scattered(torch.arange(len(table), dtype=table.dtype, device=table.device)).argsort()]


def _drawn(table: Tensor, hashes: Tensor, problem: Problem) -> Tensor:
    """The rows with the lowest lots among those of all processes, sorted by their `hashes` as `table` is."""
    # Similar rows have similar hashes, so a lot is a hash's later digits. Copies of a row are numbered, and so get
    # lots of their own.
    copy_numbers = torch.arange(len(table), device=table.device) - torch.searchsorted(hashes, hashes)
    lots, most = (1009.7 * hashes + (golden - 1) * copy_numbers).remainder(1), settings.SEARCH_ROWS
    keyed = torch.cat([lots[:, None], hashes[:, None], table], 1)[lots.argsort(stable=True)[:most]]
    if problem.group is not None:
        padded = torch.nn.functional.pad(keyed, (0, 0, 0, min(most, problem.count) - len(keyed)), value=math.inf)
        parts = [torch.empty_like(padded) for _ in range(torch.distributed.get_world_size(problem.group))]
        torch.distributed.all_gather(parts, padded, group=problem.group)
        keyed = torch.cat(parts)
        keyed = keyed[keyed[:, 0].argsort(stable=True)[: len(padded)]]
    return keyed[keyed[:, 1].argsort(stable=True), 2:]


def _hashes(X: Tensor, y: Tensor, problem: Problem) -> Tensor:
    """A number for each row that is symmetric in the inputs. Its constants are arbitrary."""
    low, high = problem.domain
    unit = ((X - low) / (high - low)).clamp(0, 1)
    count = total(y.new_tensor(len(y)), problem.group)
    centred = y - total(y.sum(), problem.group) / count
    size = (total(centred.square().sum(), problem.group) / count).sqrt().clamp_min(1e-14 * y.abs().max() + 1e-300)
    # The logit tells rows apart that crowd at an end.
    return (torch.sin(7.3 * unit + 0.4) + 0.01 * torch.logit(unit, 1e-9)).sum(1) + (golden - 1) * centred / size


def with_ties_restored(X: Tensor) -> Tensor:
    """`X` with one number for the values of an input that differ only by rounding, as 0.3 and 3 · 0.1 do.

    Otherwise a few doses would pass for many values in tight clusters, and copies of a row for neighbours.
    """
    values, order = X.sort(0)
    reach = torch.minimum(ROUNDING * values.abs(), NEGLIGIBLE * (values[-1] - values[0]))
    is_new = values.diff(dim=0, prepend=values[:1] - math.inf) > reach
    lowest = values.where(is_new, -math.inf).cummax(0).values
    return X.scatter(0, order, lowest.where(lowest < lowest[-1], values[-1]))  # Both ends stay those of the domain.

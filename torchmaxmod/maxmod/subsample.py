"""Which rows the search sees, chosen without a random generator."""

import math

import torch
from scipy.constants import golden
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod._ranks import total
from torchmaxmod.problem.problem import Problem


def _scattered(values: Tensor) -> Tensor:
    """Multiples of the golden ratio modulo 1. They fill the unit interval evenly, and follow no period of the data."""
    return ((golden - 1) * values).remainder(1)


def screened(problem: Problem) -> Tensor | slice:
    """Which of this rank's rows the search sees at all: of very many, one from each stretch."""
    count, stretch = len(problem.rows.y), problem.count / settings.SCREENED_ROWS
    if stretch <= 1:
        return slice(None)
    steps = torch.arange(math.ceil(count / stretch), dtype=torch.float64, device=problem.domain.device)
    return ((steps + _scattered(steps)) * stretch).long().clamp_max(count - 1).unique_consecutive()


def representative(table: Tensor, X: Tensor, y: Tensor, problem: Problem) -> Tensor:
    """At most `SEARCH_ROWS` rows of `table`, from all ranks, in an order of which any first part is a fair sample.

    Rows are picked and ordered by a hash of `X` and `y`, so their order, their units and their ranks play no part.
    """
    hashes, order = _hashes(X, y, problem).sort(stable=True)
    table, most = torch.cat([hashes[:, None], table[order]], 1), settings.SEARCH_ROWS
    if problem.count > most or problem.group is not None:
        copies = torch.arange(len(y), device=y.device) - torch.searchsorted(hashes, hashes)
        table = torch.cat([(1009.7 * hashes + (golden - 1) * copies).remainder(1)[:, None], table], 1)
        table = table[table[:, 0].argsort(stable=True)[:most]]
        if problem.group is not None:
            padded = torch.nn.functional.pad(table, (0, 0, 0, min(most, problem.count) - len(table)), value=math.inf)
            parts = [torch.empty_like(padded) for _ in range(torch.distributed.get_world_size(problem.group))]
            torch.distributed.all_gather(parts, padded, group=problem.group)
            table = torch.cat(parts)
            table = table[table[:, 0].argsort(stable=True)[: len(padded)]]
        table = table[table[:, 1].argsort(stable=True), 1:]
    return table[_scattered(torch.arange(len(table), dtype=table.dtype, device=table.device)).argsort(), 1:]


def _hashes(X: Tensor, y: Tensor, problem: Problem) -> Tensor:
    """A number for each row that is symmetric in the inputs. Its constants are arbitrary."""
    low, high = problem.domain
    unit = ((X - low) / (high - low)).clamp(0, 1)
    count = total(y.new_tensor(len(y)), problem.group)
    centred = y - total(y.sum(), problem.group) / count
    size = (total(centred.square().sum(), problem.group) / count).sqrt().clamp_min(1e-14 * y.abs().max() + 1e-300)
    # The logit tells rows apart that crowd at an end.
    return (torch.sin(7.3 * unit + 0.4) + 0.01 * torch.logit(unit, 1e-9)).sum(1) + (golden - 1) * centred / size

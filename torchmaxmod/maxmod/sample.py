"""The rows as the search sees them: standardised, weighed against a typical row, and in a representative order."""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod._ranks import total
from torchmaxmod.inference.data import Data
from torchmaxmod.inference.hyperparameters import Hyperparameters
from torchmaxmod.inference.noise import HEAVIEST, LEARNT_FLOOR
from torchmaxmod.maxmod import thresholds
from torchmaxmod.problem.problem import Problem

GOLDEN = 0.6180339887498949
NOISIEST = 1e6  # times the least noise, or var(y)


@dataclass(frozen=True)
class Sample:
    """What every rank knows of the rows.

    Attributes:
        problem: On the scale of the rows that carry weight.
        data: At most `SEARCH_ROWS` rows, of which any first part is representative.
        everything: All rows; `data` itself if that holds them. The weights of both are tempered.
        weights: Those of `everything` as the user gave them.
        noise_range: For a row of weight 1. Known noise is only a floor: a coarse basis leaves more unexplained.
        typical_weight: The user's weight that counts as 1 here.
        log_jacobian: Of the map from the user's y to that of `data`, summed over its rows.
    """

    problem: Problem
    data: Data
    everything: Data
    weights: Tensor
    noise_range: tuple[float, float]
    typical_weight: float
    log_jacobian: float

    @classmethod
    def of(cls, problem: Problem, own: Hyperparameters) -> "Sample":
        """With sharded rows, every rank must call this, and all get the same sample."""
        X, y, known = problem.rows.X, problem.targets, not own.learns_noise
        weights = getattr(own.likelihood.noise_covar, "weights", None)
        if known:
            weights = own.row_variances(problem).clamp_min(LEARNT_FLOOR * problem.spread**2).reciprocal()
        table = torch.cat([y[:, None], torch.ones_like(y[:, None]) if weights is None else weights[:, None], X], 1)
        picked = _representative(table, problem)
        typical = float(picked[:, 1].median())
        # Rows of next to no weight may be wild, and must not set the scale.
        shares = (picked[:, 1] / typical).clamp_max(1)
        loc = float(shares @ picked[:, 0] / shares.sum())
        scale = float(shares @ (picked[:, 0] - loc).square() / shares.sum()) ** 0.5
        scale = scale if scale > 1e-6 * problem.spread else problem.spread

        def data(rows: Tensor, sharded: bool) -> Data:
            weights = tempered(rows[:, 1] / typical, thresholds.TEMPERINGS[0])
            return Data(
                rows[:, 2:].contiguous(), (rows[:, 0] - loc) / scale, weights, problem.group if sharded else None
            )

        some = data(picked, False)
        floor = max(1 / (typical * scale**2) if known else 0.0, LEARNT_FLOOR)
        scaled = dataclasses.replace(problem, loc=loc, scale=scale, spread=scale)
        everything = some if some.count == problem.count else data(table, True)
        slopes = -problem.link.sign * picked[:, 0].sum() if problem.family == "lognormal" else 0.0
        jacobian = float(slopes) - some.count * math.log(scale)
        return cls(
            scaled,
            some,
            everything,
            (picked if everything is some else table)[:, 1] / typical,
            (floor, NOISIEST * max(floor, 1.0)),
            typical,
            jacobian,
        )


def tempered(weights: Tensor, share: float) -> Tensor:
    """With a `share` of a typical row's variance added to every row's; a typical row's weight stays 1."""
    return (1 + share) / (weights.clamp_max(HEAVIEST).reciprocal() + share)


def _representative(table: Tensor, problem: Problem) -> Tensor:
    """Rows of `y, weight, X`, picked and ordered by their content: order, units, ranks and the link play no part."""
    low, high = problem.domain
    unit = ((table[:, 2:] - low) / (high - low)).clamp(0, 1)
    y = problem.rows.y
    centred = y - total(y.sum(), problem.group) / problem.count
    size = (
        (total(centred.square().sum(), problem.group) / problem.count).sqrt().clamp_min(1e-14 * y.abs().max() + 1e-300)
    )
    # Symmetric in the inputs; the logit tells rows apart that crowd at an end.
    content = (torch.sin(7.3 * unit + 0.4) + 0.01 * torch.logit(unit, 1e-9)).sum(1) + GOLDEN * centred / size
    content, order = content.sort(stable=True)
    table, most = torch.cat([content[:, None], table[order]], 1), thresholds.SEARCH_ROWS
    if problem.count > most or problem.group is not None:
        repeats = torch.arange(len(y), device=y.device) - torch.searchsorted(content, content)
        table = torch.cat([(1009.7 * content + GOLDEN * repeats).remainder(1)[:, None], table], 1)
        table = table[table[:, 0].argsort(stable=True)[:most]]
        if problem.group is not None:
            padded = torch.nn.functional.pad(table, (0, 0, 0, min(most, problem.count) - len(table)), value=math.inf)
            parts = [torch.empty_like(padded) for _ in range(torch.distributed.get_world_size(problem.group))]
            torch.distributed.all_gather(parts, padded, group=problem.group)
            table = torch.cat(parts)
            table = table[table[:, 0].argsort(stable=True)[: len(padded)]]
        table = table[table[:, 1].argsort(stable=True), 1:]
    steps = torch.arange(len(table), dtype=table.dtype, device=table.device)
    return table[(GOLDEN * steps).remainder(1).argsort(), 1:]

"""Where one more knot would explain most of the residuals: at a kink, or on both sides of a jump."""

import scipy.special
import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.common import settings
from torchmaxmod.maxmod.knots.inputs import Input


class KnotScan:
    """Regresses the residuals on a new hat, or a jump, at every value of an input at once, by running sums."""

    def __init__(self, column: Input, axis: Axis, residuals: Tensor, weights: Tensor) -> None:
        self.column, self.axis = column, axis
        weighted = weights * residuals
        sums = weighted.new_zeros(3, len(column.values))
        sums.index_add_(1, column.inverse, torch.stack([weighted, weights, weighted.square()]))
        rise = axis.locate(column.values)[1]
        # Within a cell a new hat is a multiple of `rise` on its left, and of `1 - rise` on its right.
        sides = torch.stack([rise, 1 - rise])[:, None] ** rise.new_tensor([1, 2, 2])[:, None]
        self.running = torch.nn.functional.pad((sides * sums).cumsum(2), (1, 0))
        self.starts = torch.searchsorted(column.values, axis.knots)
        self.starts[-1] = len(column.values)

    def sums(self, places: Tensor, jump: bool) -> tuple[Tensor, Tensor, Tensor]:
        """For a hat φ at each place, or a jump just after it: `Σ w r φ`, the new part of `Σ w φ²`, and `Σ (w r φ)²`."""
        cell, position = self.axis.locate(places)
        split = torch.searchsorted(self.column.values, places, right=True)
        left = self.running[0][:, split] - self.running[0][:, self.starts[cell]]
        right = self.running[1][:, self.starts[cell + 1]] - self.running[1][:, split]
        powers = position.new_tensor([1, 2, 2])[:, None]
        both = right + left * (-1) ** powers if jump else left / position**powers + right / (1 - position) ** powers
        return both[0], settings.NOVELTY * both[1], both[2]

    def clear_places(self, noise: float, tests: int, monotone: bool) -> tuple[Tensor, float]:
        """Knots for the clearest kink or jump in each cell, if it is significant among so many `tests`; and their χ².

        `noise` is the variance of a residual of weight 1. Unless the input is `monotone`, a single outlier could be
        followed, so several rows must share in it.
        """
        values, knots = self.column.values, self.axis.knots
        least, scores = float(scipy.special.chdtri(1, settings.SUSPICION / (2 * tests))), []
        for jump in (False, True):
            product, norm, scatter = self.sums(values, jump)
            variance = noise * norm
            if not monotone:
                variance = torch.maximum(variance, scatter * settings.ROWS_FOR_A_KINK / least)
            allowed = self.column.allowed(knots, values)
            if jump:  # Its second knot is the next value.
                allowed[:-1] |= allowed[1:].clone()
            scores.append((product.square() / variance).nan_to_num(0, 0, 0) * (allowed & (norm > 0)))
        # At a cell's last value a kink and a jump fit the rows alike, and rounding must not choose between them.
        score, cell = torch.maximum(*scores), self.axis.locate(values)[0]
        is_jump = (scores[1] > scores[0]) & ~scores[1].isclose(scores[0])
        best = score.new_zeros(len(knots)).scatter_reduce(0, cell, score, "amax")
        # A large feature makes the fit ring in other cells, which must not get knots for that.
        chosen = ((score == best[cell]) & (score > max(least, float(best.max()) / least))).nonzero()[:, 0]
        with_next = torch.cat([chosen, chosen + is_jump[chosen]]).clamp_max(len(values) - 1)
        return values[with_next.unique()], float(score[chosen].sum())

"""What the families of counts share."""

from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.common.ranks import total
from torchmaxmod.common.types import Group
from torchmaxmod.errors import InputError
from torchmaxmod.families.base import Family, refuse_rows
from torchmaxmod.families.links import Link
from torchmaxmod.families.quantiles import few_draws


class Counts(Family):
    """Events in an exposure of `sizes`, or successes out of `sizes` trials. The response is for a size of 1."""

    link_name, response, size_name, is_discrete = "log", "rate", "exposure", True
    has_one_form = False

    @classmethod
    def check_rows(cls, y: Tensor, sizes: Tensor, link: Link) -> None:
        refuse_rows(y < 0, y, "A count cannot be negative.")
        remedy = f"A count is a whole number. Pass counts, with {cls.size_name}= for what they are out of."
        refuse_rows(y != y.round(), y, remedy)
        refuse_rows(sizes <= 0, sizes, "It must be above 0. Drop that row.", cls.size_name)

    @classmethod
    def check_varied(cls, y: Tensor, sizes: Tensor, group: Group) -> None:
        if not total(y.sum(), group):
            raise InputError("train_Y has only zeros, in every row. Add rows with another outcome.")

    @classmethod
    def scales(cls, y: Tensor, sizes: Tensor, link: Link, group: Group) -> tuple[float, float]:
        count, size = total(torch.stack([y.sum(), sizes.sum()]), group)
        return float(link((count + 0.5) / size)), 1.0  # a log rate has no unit

    def mean(self, expected: Tensor) -> Tensor:
        return expected * self.sizes

    @abstractmethod
    def cdf(self, count: np.ndarray, expected: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The chance of at most `count`."""

    def quantiles(self, expected: Tensor, levels: Tensor) -> Tensor:
        few = few_draws(expected.detach())
        return torch.stack([self._least_count(few, level.expand(few.shape[1:]), True) for level in levels])

    def at_scores(self, expected: Tensor, scores: Tensor) -> Tensor:
        return self._least_count(expected.detach(), torch.special.ndtr(scores).expand_as(expected), False)

    def _least_count(self, expected: Tensor, levels: Tensor, mixed: bool) -> Tensor:
        """The least count whose distribution function reaches `levels`, by bisection; `mixed` pools the draws."""
        expected = expected.clamp_min(0)  # A line that is extrapolated under the identity link may pass zero.
        reach = self.mean(expected) + (self.variance(expected) / (1 - levels).clamp_min(1e-12)).sqrt()  # by Cantelli
        parts = expected, torch.as_tensor(self.sizes), levels, (reach.amax(0) if mixed else reach).ceil()
        value, sizes, wanted, top = (part.detach().double().cpu().numpy() for part in parts)
        below = np.full_like(top, -1.0)
        while (top - below > 1).any():
            middle = np.maximum((below + top) // 2, 0)
            chance = self.cdf(middle, value, sizes)
            enough = (chance.mean(0) if mixed else chance) >= wanted
            below, top = np.where(enough, below, np.minimum(middle, top)), np.where(enough, middle, top)
        return torch.from_numpy(np.asarray(top)).to(expected)

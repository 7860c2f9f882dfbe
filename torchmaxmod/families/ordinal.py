"""Ordered classes."""

import dataclasses
import math

import numpy as np
import scipy.optimize
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchmaxmod.common.numerics import NEGLIGIBLE
from torchmaxmod.common.ranks import largest, total
from torchmaxmod.common.threads import one_blas_thread
from torchmaxmod.common.types import Group
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.landmarks import Through
from torchmaxmod.constraints.shapes import Bounded
from torchmaxmod.errors import ConstraintError, InputError
from torchmaxmod.families.base import Family, refuse_rows
from torchmaxmod.families.links import Link
from torchmaxmod.families.quantiles import few_draws


class Ordinal(Family):
    """Classes 0, 1, 2 and so on, with proportional odds: `P(y > k) = sigmoid(latent - cut_k)`.

    The parameters are the cuts. The expected response is the chance of being above class 0, from which the others
    follow. As under `Binomial`, the dispersion makes up for the scale of the weights.
    """

    name, link_name, response, parameter_name = "ordinal", "logit", "chance above the first class", "cuts"
    is_discrete, is_quasi, has_one_form = True, True, False

    @classmethod
    def link_names(cls) -> tuple[str, ...]:
        return (cls.link_name,)  # Only on this scale do all the chances move together.

    @classmethod
    def check_shape(cls, constraints: Constraints, parameters: tuple[float, ...]) -> None:
        for constraint in constraints if len(parameters) > 1 else ():
            if isinstance(constraint, Bounded | Through) or not vars(type(constraint)).get("passes_links"):
                raise ConstraintError(
                    f"{constraint} cannot hold for the chance above each of several ordered classes. They take "
                    "Increasing, Decreasing, Unimodal, Periodic and Dominates."
                )

    @classmethod
    def check_rows(cls, y: Tensor, sizes: Tensor, link: Link) -> None:
        refuse_rows((y < 0) | (y != y.round()), y, "Number the classes 0, 1, 2 and so on, in their order.")

    @classmethod
    def scales(cls, y: Tensor, sizes: Tensor, link: Link, group: Group) -> tuple[float, float]:
        return 0.0, 1.0  # The cuts hold the level, and a logit has no unit.

    @classmethod
    def first_parameters(cls, y: Tensor, group: Group) -> tuple[float, ...]:
        """The cuts that give each class its share of the rows."""
        rows, top = int(total(y.new_tensor(len(y)), group)), int(largest(y.max().clone(), group))
        counts = total(y.clamp_max(rows).long().bincount(minlength=min(top, rows) + 1), group).to(y)
        if not top:
            raise InputError("train_Y has one class only, in every row. Add rows with another outcome.")
        if not counts.all():
            raise InputError(
                f"Class {int(counts.argmin())} has no row, but class {top} has. Number the classes without a gap."
            )
        return tuple((counts.cumsum(0)[:-1] / rows).logit().tolist())

    def log_density(self, y: Tensor, latent: Tensor) -> Tensor:
        return self._log_density(y, latent, y.new_tensor(self.parameters))

    def derivatives(self, y: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        low, high = _ends(y, y.new_tensor(self.parameters))
        below, above, share = (low - latent).sigmoid(), (latent - high).sigmoid(), self.weights / self.dispersion
        return share * (below - above), share * (below * (latent - low).sigmoid() + above * (high - latent).sigmoid())

    def refitted(self, y: Tensor, latent: Tensor) -> tuple[float, ...]:
        """By maximum likelihood. Half a row in each class, at the class's middle, keeps every gap finite and open."""
        even = dataclasses.replace(self, weights=self.weights / self.typical_weight(), dispersion=y.new_ones(()))

        def cuts_at(x: Tensor) -> Tensor:
            return torch.cat([x[:1], x[1:].exp()]).cumsum(0)

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            with torch.enable_grad():
                x = y.new_tensor(point).requires_grad_()
                prior = torch.tanh(x[1:].exp() / 4).log().sum() / 2
                value = -(even._log_density(y, latent, cuts_at(x)).sum() + prior) / len(y)  # noqa: SLF001 - its own
                return value.item(), torch.autograd.grad(value, x)[0].cpu().numpy()

        start = np.r_[self.parameters[0], np.log(np.diff(self.parameters))]
        reach = -math.log(NEGLIGIBLE) / 2
        with one_blas_thread():
            found = scipy.optimize.minimize(loss, start, jac=True, bounds=[(s - reach, s + reach) for s in start])
        return tuple(cuts_at(y.new_tensor(found.x)).tolist())

    def shows_its_scale(self) -> bool:
        return False  # The variance of a class follows from the chances.

    def design_effect(self, y: Tensor, latent: Tensor, labels: Tensor) -> float:
        """As for yes or no: the variance of the scores over the information, unless the weights count repeats."""
        scores, information = self.derivatives(y, latent)
        copies = (labels * (len(self.parameters) + 1) + y.long()).unique(return_inverse=True)[1]
        is_table = (labels.bincount()[labels] > 1) & (copies.bincount()[copies] == 1)
        return self._sandwich(torch.where(is_table, information, scores.square()), information)

    def level_variance(self, y: Tensor, latent: Tensor) -> float:
        """A cut is known only from the rows near it, and so less well than the level, which all rows tell of."""
        gaps = latent[:, None] - latent.new_tensor(self.parameters)
        shares = (self.weights / self.dispersion * torch.ones_like(y)) @ (gaps.sigmoid() * (-gaps).sigmoid())
        return max(float((1 / (1 + shares)).mean() - 1 / (1 + self.derivatives(y, latent)[1].sum())), 0.0)

    def shift(self, link: Link) -> float:
        return -self.parameters[0]

    def chances_above(self, expected: Tensor) -> Tensor:
        """The chance of being above each class but the last: `... -> ... x (classes - 1)`."""
        cuts = expected.new_tensor(self.parameters)
        return (expected.logit(torch.finfo(expected.dtype).eps / 2)[..., None] + cuts[0] - cuts).sigmoid()

    def measured(self, y: Tensor) -> Tensor:
        return (y > 0).to(y)

    def mean(self, expected: Tensor) -> Tensor:
        return self.chances_above(expected).sum(-1)

    def variance(self, expected: Tensor) -> Tensor:
        above = self.chances_above(expected)
        odd = 2 * torch.arange(len(self.parameters), device=above.device).to(above) + 1  # k² is the sum of k of these.
        return (above @ odd - above.sum(-1).square()).clamp_min(0)

    def quantiles(self, expected: Tensor, levels: Tensor) -> Tensor:
        above = self.chances_above(few_draws(expected.detach())).mean(0)
        return torch.stack([(1 - above < level).sum(-1) for level in levels]).to(expected)

    def at_scores(self, expected: Tensor, scores: Tensor) -> Tensor:
        return (1 - self.chances_above(expected) < torch.special.ndtr(scores)[..., None]).sum(-1).to(expected)

    def _log_density(self, y: Tensor, latent: Tensor, cuts: Tensor) -> Tensor:
        low, high = _ends(y, cuts)
        chance = logsigmoid(latent - low) + logsigmoid(high - latent) + torch.log(-torch.expm1(low - high))
        return self.weights / self.dispersion * chance


def _ends(y: Tensor, cuts: Tensor) -> tuple[Tensor, Tensor]:
    """The cuts below and above each row's class. The outer ones are finite, to keep gradients finite."""
    far = cuts.new_full((1,), 1 / NEGLIGIBLE)
    ends = torch.cat([-far, cuts, far])
    return ends[y.long()], ends[y.long() + 1]

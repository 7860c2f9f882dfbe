"""Which function is nearest to a draw: the one whose changes, each over the posterior's sd at its point, are least.

The truth has the shape, so projecting a draw on the shape brings it closer to the truth, but only in the norm of the
projection. This norm is the one that bands are read in. That of the posterior's own covariance is not: it would move
the whole draw by several sds in order to mend its wiggles smoothly.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.numerics import NEGLIGIBLE, PROBES
from torchmaxmod.gp.conditioning import condition
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.gaussian import Gaussian
from torchmaxmod.gp.levels import LevelSpace
from torchmaxmod.gp.prior import independent_prior
from torchmaxmod.problem.problem import Problem

FREEDOM = 30.0  # A change that the probes do not see costs as if its variance were this many times the typical one.


def pointwise_metric(problem: Problem, basis: HatBasis, draws: Tensor, generator: torch.Generator) -> Gaussian:
    """A Gaussian whose precision is that norm, for the sds that some `draws` on `basis` show."""
    X = _across_knots(problem, basis, generator)
    if problem.group is None:  # All ranks must make the same draws, so their own rows cannot count.
        X = torch.cat([X, problem.rows.X.detach()[:: 1 + problem.count // PROBES]])
    variances = evaluation.evaluate(basis, draws, X).var(0)
    typical = variances[:PROBES].mean() + NEGLIGIBLE**2
    if len(rows := X[PROBES:]):
        # Past the rows, a draw that breaks the shape would only be cut off, and so hardly any would end as low as a
        # truth that is flat there. With its sd in place of its variance, such a stretch pulls on the last rows too.
        is_past = ((rows.amin(0) > X) | (rows.amax(0) < X))[:, list(basis.active_dims)].any(1)
        variances = torch.where(is_past, (variances * variances[PROBES:].median()).sqrt(), variances)
    # The probes together get a weight of 1 for each knot, so that the metric's variances are about those of the draws.
    # The rows get as much, or a wide gap beside them would drag them along.
    shares = torch.full_like(variances, 1 / max(len(X) - PROBES, 1))
    shares[:PROBES] = 1 / PROBES
    weights = basis.size * shares / variances.clamp_min(NEGLIGIBLE**0.5 * typical)
    return condition(independent_prior(basis, FREEDOM * typical), Data(X, 0 * weights, weights), weights.new_ones(()))


@dataclass(frozen=True)
class Followed:
    """A `metric` of all blocks but the levels, which follow each change as they would in the `posterior`."""

    metric: Gaussian
    posterior: LevelSpace

    @property
    def mean(self) -> Tensor:
        return self.posterior.followed(self.metric.mean)

    @property
    def width(self) -> int:
        return self.metric.width

    def root(self, white: Tensor) -> Tensor:
        return self.posterior.followed(self.metric.root(white))

    def whiten_rows(self, rows: Tensor) -> Tensor:
        return self.metric.whiten_rows(self.posterior.on_rest(rows))


def squared_norm(metric: Gaussian | Followed, changes: Tensor) -> float:
    """The mean squared size of `S x size` changes at the points of a `pointwise_metric`."""
    own = metric.metric if isinstance(metric, Followed) else metric
    layout, probes = own.prior.layout, own.data
    return float(evaluation.evaluate(layout, changes[:, : layout.size], probes.X).square().mean(0) @ probes.weights)


def _across_knots(problem: Problem, basis: HatBasis, generator: torch.Generator) -> Tensor:
    """A Latin hypercube with equally many points in each cell of an input, or at each of its levels."""
    X = problem.domain[0].repeat(PROBES, 1)
    for dim, knots in basis.knots.items():
        shares = (torch.randperm(PROBES, generator=generator, device=X.device).to(X) + 1 / 2) / PROBES
        if problem.columns.type_of(dim).levels:
            X[:, dim] = knots[(shares * len(knots)).long()]
        else:
            places = shares * (len(knots) - 1)
            X[:, dim] = knots[places.long()].lerp(knots[places.long() + 1], places.frac())
    return X

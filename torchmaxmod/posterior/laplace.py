"""Laplace's method: the mode under another family, as a run of weighted Gaussian fits."""

import dataclasses
import operator
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod._numerics import CHUNK_ENTRIES, LONGEST_STEP, MOST_ITERATIONS
from torchmaxmod._ranks import largest, total
from torchmaxmod.basis import evaluation
from torchmaxmod.errors import SolverError
from torchmaxmod.families.base import Family
from torchmaxmod.posterior.data import Data
from torchmaxmod.posterior.gaussian import Gaussian, condition
from torchmaxmod.posterior.prior import Prior
from torchmaxmod.problem.problem import Problem

SETTLED = 1e-5  # The mode is found once no latent value moves by more, in sds of its working target.
# Student's squared scale starts at var(y) and falls by this factor a step, or signal would pass for outliers.
ANNEALING = 4.0


@dataclass(frozen=True)
class Laplace:
    """A Gaussian posterior from working rows, and the likelihood that they imitate around `latent`."""

    problem: Problem
    likelihood: Family
    gaussian: Gaussian
    latent: Tensor

    def excess(self, coefficients: Tensor) -> Tensor:
        """The true log likelihood of `S x size` coefficients, less the working rows', over all ranks."""
        return total(self._excess(self._latent(coefficients)).sum(-1), self.problem.group)

    def excess_gradient(self, coefficients: Tensor) -> Tensor:
        """Of `excess`, `S x size`."""
        problem, data, layout = self.problem, self.gaussian.data, self.gaussian.prior.layout
        gradient = torch.zeros_like(coefficients)
        step = max(64, 4 * CHUNK_ENTRIES // max(len(coefficients), evaluation.count_corners(layout)))
        for rows in (slice(start, start + step) for start in range(0, len(data.y), step)):
            features = layout.lookup()(data.X[rows])
            values = evaluation.combine(coefficients.mT.contiguous(), features).mT
            part = self.likelihood.map(operator.itemgetter(rows))
            true_slope = part.derivatives(problem.rows.y[rows], problem.loc + problem.scale * values)[0]
            slope = problem.scale * true_slope - data.weights[rows] * (data.y[rows] - values)
            gradient += evaluation.spread(layout.size, features, slope.mT).mT
        return total(gradient, problem.group)

    def scoring_rows(self) -> Data:
        """Working rows that are as precise as the true ones are informative, so that draws have the right spread."""
        problem, data = self.problem, self.gaussian.data
        if self.likelihood.is_log_concave:
            return data
        latent, y = self.latent.detach(), problem.rows.y.detach()
        information = self.likelihood.information(y, latent)
        targets = latent + self.likelihood.derivatives(y, latent)[0] / information
        return Data(data.X, (targets - problem.loc) / problem.scale, information * problem.scale**2, problem.group)

    def log_marginal_likelihood(self) -> Tensor:
        """The approximate log marginal likelihood, in the units of y."""
        data = self.gaussian.data
        own = self._excess(self.latent).sum()
        everywhere = own + (total(own.detach().clone(), self.problem.group) - own.detach())
        return (
            self.gaussian.log_marginal_likelihood()
            + everywhere
            - (data.log_weights - data.count * data.y.new_tensor(2 * torch.pi).log()) / 2
        )

    def _latent(self, coefficients: Tensor) -> Tensor:
        values = evaluation.evaluate(self.gaussian.prior.layout, coefficients, self.gaussian.data.X)
        return self.problem.loc + self.problem.scale * values

    def _excess(self, latent: Tensor) -> Tensor:
        data, values = self.gaussian.data, (latent - self.problem.loc) / self.problem.scale
        return self.likelihood.log_density(self.problem.rows.y, latent) + data.weights * (data.y - values).square() / 2


def approximate(problem: Problem, prior: Prior, likelihood: Family, peak: Callable[[Gaussian], Tensor]) -> Laplace:
    """Linearise around the `peak` of the last Gaussian until it stays put. Gradients flow through the steps."""
    X, loc, scale, robust = problem.rows.X, problem.loc, problem.scale, not likelihood.is_log_concave
    latent, softening = torch.full_like(problem.rows.y, loc), problem.spread**2 if robust else 0.0
    for _ in range(MOST_ITERATIONS):
        soft = softening > likelihood.dispersion
        family = dataclasses.replace(likelihood, dispersion=X.new_tensor(softening)) if soft else likelihood
        targets, precisions = family.working_rows(problem.rows.y, latent)
        data = Data(X, (targets - loc) / scale, precisions * scale**2, problem.group)
        gaussian = condition(prior, data, X.new_ones(()))
        step = loc + scale * evaluation.evaluate(prior.layout, peak(gaussian), X) - latent
        size = float(largest((step.abs() * (precisions.sqrt() + (not robust) * 0.01)).max().detach(), problem.group))
        if not soft and size < SETTLED:
            return Laplace(problem, likelihood, gaussian, latent + step)
        latent, softening = (
            latent + (step if robust else step.clamp(-LONGEST_STEP, LONGEST_STEP)),
            softening / ANNEALING,
        )
    if robust and size < 1e3 * SETTLED:  # EM crawls only where the posterior is all but flat
        return Laplace(problem, likelihood, gaussian, latent)
    raise SolverError(
        f'The mode under family="{problem.family.name}" did not settle. Use fewer knots, or a smoother kernel.'
    )

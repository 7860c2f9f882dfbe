"""Laplace's method: the mode under another family, as a run of weighted Gaussian fits."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation
from torchmaxmod.common.numerics import CHUNK_ENTRIES, LONGEST_STEP, MOST_ITERATIONS
from torchmaxmod.common.ranks import largest, total
from torchmaxmod.common.types import Group
from torchmaxmod.errors import SolverError
from torchmaxmod.families.likelihood import Likelihood
from torchmaxmod.gp.conditioning import condition
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.gaussian import Gaussian
from torchmaxmod.gp.prior import Prior
from torchmaxmod.gp.shared import with_shared_errors
from torchmaxmod.problem.problem import Problem

SETTLED = 1e-5  # The mode is found once no latent value moves by more, in sds of its working target.
# Student's squared scale starts at var(y) and falls by this factor a step, or signal would pass for outliers.
ANNEALING = 4.0
LEAST_PULL = 0.01  # A row's step counts as if its precision's root were at least this, on the scale of y.
LEAST_SHARE = 0.01  # A relaxed step keeps at least this share of its length.


@dataclass(frozen=True)
class Laplace:
    """A Gaussian posterior from working rows, and the likelihood that they imitate around `latent`.

    That includes each row's standardised `shared` error, which is held at its mode.
    """

    problem: Problem
    likelihood: Likelihood
    gaussian: Gaussian
    latent: Tensor
    shared: Tensor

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
            values = evaluation.combine(coefficients.mT.contiguous(), features).mT + self.shared[rows]
            true_slope = self.likelihood.of_rows(rows).slope(problem.rows.y[rows], problem.loc + problem.scale * values)
            slope = problem.scale * true_slope - data.weights[rows] * (data.y[rows] - values)
            gradient += evaluation.spread(layout.size, features, slope.mT).mT
        return total(gradient, problem.group)

    def scoring_rows(self) -> Data:
        """Working rows that are as precise as the true ones are informative, so that draws have the right spread."""
        problem, data = self.problem, self.gaussian.data
        if problem.family.is_log_concave:
            return data
        latent, y = self.latent.detach(), problem.rows.y.detach()
        information = self.likelihood.information(y, latent) + 1e-300
        targets = latent + self.likelihood.slope(y, latent) / information
        rows = Data(data.X, (targets - problem.loc) / problem.scale, information * problem.scale**2, problem.group)
        return with_shared_errors(rows, problem, 1.0)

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
        values = evaluation.evaluate(self.gaussian.prior.layout, coefficients, self.gaussian.data.X) + self.shared
        return self.problem.loc + self.problem.scale * values

    def _excess(self, latent: Tensor) -> Tensor:
        data, values = self.gaussian.data, (latent - self.problem.loc) / self.problem.scale
        return self.likelihood.log_density(self.problem.rows.y, latent) + data.weights * (data.y - values).square() / 2


def approximate(problem: Problem, prior: Prior, likelihood: Likelihood, peak: Callable[[Gaussian], Tensor]) -> Laplace:
    """Linearise around the `peak` of the last Gaussian until it stays put. Gradients flow through the steps."""
    X, y, loc, scale = problem.rows.X, problem.rows.y, problem.loc, problem.scale
    robust, dispersion = not problem.family.is_log_concave, likelihood.family.dispersion
    softening, start = problem.dispersion_unit if robust else 0.0, likelihood.start(y)
    latent, relaxation = torch.full_like(y, loc) if start is None else start, _Relaxation(problem.group)
    has_unit = problem.link.name == "identity"
    for iteration in range(MOST_ITERATIONS):
        soft = softening > dispersion
        softened = likelihood.with_dispersion(X.new_tensor(softening)) if soft else likelihood
        targets, precisions = softened.working_rows(y, latent)
        data = with_shared_errors(Data(X, (targets - loc) / scale, precisions * scale**2, problem.group), problem, 1.0)
        gaussian = condition(prior, data, X.new_ones(()))
        values = evaluation.evaluate(prior.layout, peak(gaussian), X)
        shared = data.y - values - data.own_errors(data.y - values)
        step = loc + scale * (values + shared) - latent
        # A row whose precision has vanished must come to rest too.
        least = 0.0 if robust else LEAST_PULL / (problem.spread if has_unit else 1.0)
        size = float(largest((step.abs() * (precisions.sqrt() + least)).max().detach(), problem.group))
        if not soft and size < SETTLED:
            return Laplace(problem, likelihood, gaussian, latent + step, shared)
        if start is None or iteration:  # The first step from the rows themselves only smooths them.
            step = step if has_unit else step.clamp(-LONGEST_STEP, LONGEST_STEP)
            step = step * relaxation.share(step, precisions) if likelihood.may_overshoot and not soft else step
        latent, softening = latent + step, softening / ANNEALING
    # Steps that are not Newton's crawl where the posterior is all but flat.
    if (robust or likelihood.may_overshoot) and size < 1e3 * SETTLED:
        return Laplace(problem, likelihood, gaussian, latent, shared)
    raise SolverError(
        f'The mode under family="{problem.family.name}" did not settle. Use fewer knots, or a smoother kernel.'
    )


class _Relaxation:
    """The share of each step to take, by Aitken's rule: it would end at the mode if steps shrank by a fixed factor."""

    def __init__(self, group: Group) -> None:
        self._group, self._share = group, 1.0
        self._last: Tensor | None = None

    def share(self, step: Tensor, precisions: Tensor) -> float:
        last, self._last = self._last, step.detach()
        if last is not None:
            change = self._last - last
            weighted = precisions.detach() * change
            along, size = total(torch.stack([weighted @ last, weighted @ change]), self._group).tolist()
            share = -self._share * along / max(size, 1e-300)
            self._share = min(max(share, LEAST_SHARE), 1.0) if share > 0 else 1.0
        return self._share

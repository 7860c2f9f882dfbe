"""Tasks that are correlated, each with a level and a scale of its own.

Their covariance is `B = DRD`, where D holds the scales. The rows of a root of R are each task's loadings: on what all
tasks share, on what each earlier task has of its own, and on a part that is its own alone.
"""

import dataclasses
import math

import gpytorch
import torch
from torch import Tensor, nn

from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.gp.conditioning import condition
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.lbfgs import maximise
from torchmaxmod.gp.pilot import FreeParameters, Pilot
from torchmaxmod.gp.prior import anova_prior
from torchmaxmod.kernels.anova import Tasks
from torchmaxmod.kernels.parameters import LENGTH, PARAMETERS
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.survey import Survey

OWN_PART = 0.3  # The sd of what a task has of its own is about this share of the shared one's, give or take a factor e.
STEPS = 100  # The most steps of L-BFGS.


def fit_tasks(sketch: Fit, survey: Survey, start: Pilot) -> Fit:
    """A plain GP times the covariance of the tasks, beside their levels, trained from `start`."""
    context, dim = survey.context, survey.context.options.task_dim
    assert dim is not None
    layout, data = Layout([survey.dims, [dim]], survey.fine_axes), sketch.rows.data
    owners = torch.searchsorted(layout.knots[dim], data.X[:, dim].contiguous())
    # The first rows of each task, so that a rare one keeps all of its own.
    places = torch.nn.functional.one_hot(owners).cumsum(0).gather(1, owners[:, None])[:, 0]
    few = data.taken(places <= max(settings.JOINT_ROWS // len(layout.knots[dim]), settings.PILOT_KNOTS))
    learnt = _Parameters(FreeParameters(start, layout, few), dim, _log_spreads(data, owners))
    maximise(learnt, learnt.log_posterior, few.count, STEPS, lambda: context.options.deadline.passed)
    with torch.no_grad():
        return Fit.of(Spec(context.unshaped, sketch.rows, layout), learnt.pilot())


def _log_spreads(data: Data, owners: Tensor) -> Tensor:
    """Of each task's targets. A small part of the pooled variance stands in where they are all alike."""
    parts = (data.y[owners == task] for task in range(int(owners.max()) + 1))
    return torch.stack([(y.var() + settings.CLEAN**2 if len(y) > 1 else y.new_ones(())).log() / 2 for y in parts])


class _Parameters(gpytorch.Module):
    """Those of the plain kernel and the noise, and of the tasks' covariance."""

    def __init__(self, free: FreeParameters, dim: int, log_spreads: Tensor) -> None:
        super().__init__()
        self.free, self.dim, self.log_spreads, start = free, dim, log_spreads, free.pilot
        self.log_lengths = nn.Parameter(start.kernel.raw[LENGTH].clone())
        self.log_noise = nn.Parameter(log_spreads.new_tensor(math.log(start.with_noise(start.noise).noise)))
        # The next three are zero at the centres of their priors, which are standard normal.
        self.scales, self.own_parts = (nn.Parameter(torch.zeros_like(log_spreads)) for _ in range(2))
        self.loadings = nn.Parameter(log_spreads.new_zeros(len(log_spreads), len(log_spreads)))
        self.BOUNDS = {"log_lengths": PARAMETERS["length"][:2], "log_noise": tuple(free.box[:, -2])}

    def pilot(self) -> Pilot:
        start, shared = self.free.pilot, 1 + self.loadings.diagonal()
        own = self.loadings.tril(-1) + (OWN_PART * self.own_parts.exp()).diag()
        root = nn.functional.normalize(torch.cat([shared[:, None], own], 1), dim=1)
        root = (self.log_spreads + self.scales).exp()[:, None] * root
        kernel = start.kernel.changed(LENGTH, slice(None), self.log_lengths)
        kernel = dataclasses.replace(kernel, tasks=Tasks(self.dim, root @ root.mT))
        return dataclasses.replace(start, kernel=kernel, noise=math.exp(self.log_noise.item()))

    def log_posterior(self) -> Tensor:
        kernel, free = self.pilot().kernel, self.free
        prior = anova_prior(free.layout, kernel, self.log_noise.new_zeros(()))
        scores = [free.prior_scores(kernel.raw, self.log_noise), self.scales, self.own_parts, self.loadings.flatten()]
        likelihood = condition(prior, free.data, self.log_noise.exp()).log_marginal_likelihood()
        return likelihood - torch.cat(scores).square().sum() / 2

"""Tasks that are correlated, each with a level and a scale of its own.

Their covariance is `B = DRD`, where D holds the scales. The rows of a root of R are each task's loadings: on what all
tasks share, on what each earlier task has of its own, and on a part that is its own alone.
"""

import dataclasses
from collections.abc import Sequence

import gpytorch
import torch
from torch import Tensor, nn

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.gp.conditioning import condition
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.lbfgs import maximise
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.gp.prior import anova_prior
from torchmaxmod.kernels.anova import Tasks
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.survey import Survey
from torchmaxmod.problem.noise import Profile

OWN_PART = 0.3  # The sd of what a task has of its own is about this share of the shared one's, give or take a factor e.
PASSES = 3  # The kernel and the tasks are trained in turn, so many times.


def fit_tasks(sketch: Fit, survey: Survey, blocks: Sequence[Sequence[int]], start: Pilot) -> tuple[Fit, float]:
    """A GP on `blocks`, times the covariance of the tasks and beside their levels; and its log posterior."""
    context, problem, dim = survey.context, sketch.rows.problem, survey.context.options.task_dim
    assert dim is not None
    layout, data, deadline = Layout([*blocks, [dim]], survey.fine_axes), sketch.rows.data, context.options.deadline
    owners, count = torch.searchsorted(layout.knots[dim], data.X[:, dim].contiguous()), len(layout.knots[dim])
    # Training sees the first rows of each task, so that a rare one keeps all of its own.
    places = nn.functional.one_hot(owners).cumsum(0).gather(1, owners[:, None])[:, 0]
    is_seen = places <= max(settings.JOINT_ROWS // count, settings.PILOT_KNOTS)
    is_uneven = problem.may_vary and problem.noise.choice != "constant" and problem.link.name == "identity"
    tasks = _Tasks(dim, _log_spreads(data, owners, count), data.taken(is_seen), owners[is_seen], is_uneven)
    pilot = start.with_noise(start.noise)
    for _ in range(PASSES):
        with torch.no_grad():
            pilot = tasks.in_kernel(pilot).on(layout, tasks.weighed()).climbed(settings.WARM_ITERATIONS, deadline).pilot
        tasks.train_beside(pilot, layout)
    with torch.no_grad():
        pilot, rows, noises = tasks.in_kernel(pilot), sketch.rows, tasks.noise_factors()
        value, mean = pilot.on(layout, tasks.weighed()).value - float(tasks.penalty()), noises[owners].mean()
        if is_uneven:
            basis = HatBasis.on([[dim]], layout.axes)
            profile = Profile(basis, 0 * noises, basis, (noises / mean).log())
            rows = rows.under(dataclasses.replace(problem.noise, profile=profile, heeded=1.0))
            rows = dataclasses.replace(rows, tempering=0.0)  # A task of small scale is resolved as well as the others.
        noise = pilot.noise * float(mean) * sketch.rows.noise_unit / rows.noise_unit
        return Fit.of(Spec(context.unshaped, rows, layout), pilot.with_noise(noise)), value


def _log_spreads(data: Data, owners: Tensor, count: int) -> Tensor:
    """Of each task's targets. The pooled one stands in for a task with one row, or with none, or with equal ones."""
    parts = (data.y[owners == task] for task in range(count))
    return torch.stack([y.std().log() if len(y.unique()) > 1 else y.new_zeros(()) for y in parts])


class _Tasks(gpytorch.Module):
    """The parameters of their covariance, and of their noise if that `is_uneven`. All have standard normal priors."""

    def __init__(self, dim: int, log_spreads: Tensor, data: Data, owners: Tensor, is_uneven: bool) -> None:
        super().__init__()
        self.dim, self.log_spreads, self.data, self.owners, self.is_uneven = dim, log_spreads, data, owners, is_uneven
        self.scales, self.own_parts, self.noises = (nn.Parameter(torch.zeros_like(log_spreads)) for _ in range(3))
        self.loadings = nn.Parameter(log_spreads.new_zeros(len(log_spreads), len(log_spreads)))

    def in_kernel(self, pilot: Pilot) -> Pilot:
        shared = 1 + self.loadings.diagonal()
        own = self.loadings.tril(-1) + (OWN_PART * self.own_parts.exp()).diag()
        root = nn.functional.normalize(torch.cat([shared[:, None], own], 1), dim=1)
        root = (self.log_spreads + self.scales).exp()[:, None] * root
        kernel = dataclasses.replace(pilot.kernel, tasks=Tasks(self.dim, root @ root.mT))
        return dataclasses.replace(pilot, kernel=kernel)

    def noise_factors(self) -> Tensor:
        """Each task's noise is about the same share of its variance."""
        return ((2 * self.log_spreads + self.noises) * self.is_uneven).exp()

    def weighed(self) -> Data:
        data = self.data
        return Data(data.X, data.y, data.weights / self.noise_factors()[self.owners]) if self.is_uneven else data

    def penalty(self) -> Tensor:
        return torch.cat([parameter.flatten() for parameter in self.parameters()]).square().sum() / 2

    def train_beside(self, pilot: Pilot, layout: Layout) -> None:
        level, noise = self.log_spreads.new_tensor([pilot.level, pilot.noise]).unbind()

        def log_posterior() -> Tensor:
            prior = anova_prior(layout, self.in_kernel(pilot).kernel, level)
            return condition(prior, self.weighed(), noise).log_marginal_likelihood() - self.penalty()

        maximise(self, log_posterior, self.data.count, settings.ITERATIONS)

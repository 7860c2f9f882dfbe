"""The default hyperparameters as a value, and their training."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.common.deadline import NEVER, Deadline
from torchmaxmod.common.threads import one_blas_thread
from torchmaxmod.gp.conditioning import condition
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.gaussian import Gaussian
from torchmaxmod.gp.gradients import scores
from torchmaxmod.gp.newton import ascend
from torchmaxmod.gp.prior import anova_prior, factored_prior
from torchmaxmod.kernels import parameters
from torchmaxmod.kernels.anova import Anova, Factors
from torchmaxmod.kernels.parameters import BLEND, COUPLING

# A loop's few rows can always be interpolated, so their noise has a prior: a log share of var(y), give or take 1.
EXPECTED_NOISE = -6.0
SETTLED = 0.025  # Training ends at a step that gains less than this times √n nats, a small part of the likelihood's sd.


@dataclass(frozen=True)
class Pilot:
    """The default kernel, a constant mean and a noise level, for standardised targets.

    Attributes:
        kernel: The kernel.
        noise: The variance of a row of weight 1.
        noise_range: What training may make of it.
        level: The mean.
    """

    kernel: Anova
    noise: float
    noise_range: tuple[float, float]
    level: float = 0.0

    def with_noise(self, noise: float) -> "Pilot":
        """With as near that noise as its range allows."""
        return dataclasses.replace(self, noise=min(max(noise, self.noise_range[0]), self.noise_range[1]))

    def with_kernel(self, parameter: int, dims: Sequence[int] | slice, values: Tensor | float) -> "Pilot":
        """With one of the kernel's raw parameters set for some inputs."""
        return dataclasses.replace(self, kernel=self.kernel.changed(parameter, dims, values))

    def with_at_least(self, parameter: int, dims: Sequence[int], least: float) -> "Pilot":
        """With a variance of at least `least`: training cannot tell whether it wants one that is next to zero."""
        return self.with_kernel(parameter, dims, self.kernel.raw[parameter, list(dims)].clamp_min(math.log(least)))

    def with_at_most(self, parameter: int, dims: Sequence[int], most: float) -> "Pilot":
        """With a parameter that is kept as a logarithm lowered to `most`, where it is higher."""
        return self.with_kernel(parameter, dims, self.kernel.raw[parameter, list(dims)].clamp_max(math.log(most)))

    def gaussian(self, layout: Layout, data: Data) -> Gaussian:
        """The posterior without constraints."""
        prior = anova_prior(layout, self.kernel, data.y.new_tensor(self.level))
        return condition(prior, data, data.y.new_tensor(self.noise))

    def on(self, layout: Layout, data: Data) -> "Trained":
        """These hyperparameters as a point from which training can climb."""
        free = FreeParameters(self, layout, data)
        return free.at(free.start.clip(*free.box))


class FreeParameters:
    """The parameters that matter on a layout, as one vector: the kernel's, the log noise and the mean."""

    def __init__(self, pilot: Pilot, layout: Layout, data: Data) -> None:
        self.pilot, self.layout, self.data = pilot, layout, data
        raw, skewed = pilot.kernel.raw, pilot.kernel.placement.skewed.tolist()
        places: dict[tuple[int, int], int] = {}
        entries = []  # of the chain: a free parameter, a factor's derivative, and its weight
        for slot, (block, dim) in enumerate((b, d) for b in layout.blocks for d in b):
            owners = [
                (p, 0 if p == BLEND else dim, 1.0) for p in range(COUPLING) if p != parameters.RANK or skewed[dim]
            ]
            owners += [(COUPLING, other, 1 / len(block)) for other in block if len(block) > 1]
            owners = [(parameters.LENGTH, dim, 1.0)] if pilot.kernel.plain else owners
            entries += [(places.setdefault((p, d), len(places)), slot * len(raw) + p, share) for p, d, share in owners]
        self.places = tuple(torch.tensor(list(places), dtype=torch.long, device=raw.device).reshape(-1, 2).unbind(1))
        table = raw.new_tensor(entries).reshape(-1, 3).mT
        shape = (len(places), len(raw) * sum(map(len, layout.blocks)))
        self.chain = torch.sparse_coo_tensor(
            table[:2].long(), table[2], shape, device=raw.device, check_invariants=False
        ).coalesce()
        self.start = np.r_[self.picked(raw), math.log(pilot.noise), pilot.level]
        ends = zip(("low", "high"), pilot.noise_range, (-math.inf, math.inf), strict=True)
        self.box = np.stack(
            [np.r_[self.picked(parameters.column(end, raw)), math.log(noise), level] for end, noise, level in ends]
        )

    def picked(self, values: Tensor) -> np.ndarray:
        """The free entries of `parameters x D` values."""
        return values[self.places].cpu().numpy()

    def raw_at(self, points: Tensor) -> Tensor:
        """The kernel's raw parameters at `... x p` points: `... x parameters x D`."""
        raw = self.pilot.kernel.raw.expand(*points.shape[:-1], -1, -1).clone()
        raw[..., self.places[0], self.places[1]] = points[..., :-2]
        raw[..., BLEND, :] = raw[..., BLEND, :1].clone()
        return raw

    def pilot_at(self, x: np.ndarray) -> Pilot:
        kernel = self.pilot.kernel
        kernel = dataclasses.replace(kernel, raw=self.raw_at(torch.from_numpy(x).to(kernel.raw)))
        return dataclasses.replace(self.pilot, kernel=kernel, noise=math.exp(x[-2]), level=float(x[-1]))

    def prior_scores(self, raw: Tensor, log_noise: Tensor) -> Tensor:
        """For each free parameter, a score that is standard normal under its prior; the mean's is flat."""
        form = self.pilot.kernel.form
        if form == "full":
            # The density is about flat in the noise's sd. One that is flat in its logarithm has most of its mass at
            # next to no noise, and lets many inputs thread a few noisy rows.
            noise = torch.nn.functional.softplus(-log_noise).sqrt()
        else:
            noise = 2 * torch.asinh((log_noise - EXPECTED_NOISE) / 2)
        kernel = parameters.prior_scores(raw, form, self.pilot.kernel.monotone)
        return torch.cat([kernel[self.places], torch.stack([noise, 0 * noise])])

    def at(self, x: np.ndarray) -> "Trained":
        return Trained(self, x)


class Trained:
    """A pilot with its posterior on one layout, which is worked out only when it is asked for."""

    def __init__(self, free: FreeParameters, x: np.ndarray) -> None:
        self.free, self.x, self.pilot = free, x, free.pilot_at(x)
        self.layout, self.data = free.layout, free.data

    @cached_property
    def gaussian(self) -> Gaussian:
        """The posterior without constraints."""
        if not self.layout.axes:
            return self.pilot.gaussian(self.layout, self.data)
        level, noise = self.data.y.new_tensor([self.pilot.level, self.pilot.noise]).unbind()
        return condition(factored_prior(self.layout, self._factors.values, level), self.data, noise)

    @cached_property
    def _factors(self) -> Factors:
        return Factors(self.pilot.kernel, self.layout)

    @cached_property
    def log_likelihood(self) -> float:
        """The log marginal likelihood."""
        return float(self.gaussian.log_marginal_likelihood())

    @cached_property
    def value(self) -> float:
        """The log marginal likelihood, plus the log prior of the hyperparameters."""
        return self.log_likelihood - float(np.square(self._scores).sum()) / 2

    @cached_property
    def _scores(self) -> np.ndarray:
        return self._scores_after(0.0)

    def _scores_after(self, step: float) -> np.ndarray:
        """Of the priors, with `step` added to each parameter."""
        raw = self.pilot.kernel.raw
        return self.free.prior_scores(raw + step, raw.new_tensor(self.x[-2] + step)).cpu().numpy()

    @cached_property
    def _rates(self) -> np.ndarray:
        return (self._scores_after(parameters.STEP) - self._scores) / parameters.STEP

    def prior_curvature(self) -> np.ndarray:
        """The diagonal part of the curvature that is the priors'."""
        return self._rates**2

    def spent(self) -> float:
        """The effective number of the kernel's parameters that the rows have settled, and not the priors.

        With `H` the curvature and `P` the priors' part of it, that is `p - tr H⁻¹P` (MacKay, 1992).
        """
        if not self.layout.axes:
            return 0.0
        curvature, priors = self.derivatives()[1][:-2, :-2], self.prior_curvature()[:-2]
        with one_blas_thread():
            return len(priors) - float(np.linalg.pinv(curvature, hermitian=True).diagonal() @ priors)

    def climbed(self, iterations: int, deadline: Deadline = NEVER, goal: float = -math.inf) -> "Trained":
        """Nearer the peak of `value`, by at most so many of Newton's steps.

        Training ends early at the `deadline`, or once the log marginal likelihood clearly cannot reach `goal`.
        """
        free, data, point = self.free, self.data, self
        is_large = data.group is None and min(self.layout.size, data.stacked.count) > settings.FEW_ROWS
        if iterations and is_large and self.pilot.noise < settings.CLEAN:
            # A step is cubic in the rows or the knots, and far fewer clean rows settle a kernel.
            few = data.every(math.ceil(data.stacked.count / settings.FEW_ROWS))
            found = self.pilot.on(self.layout, few).climbed(iterations, deadline).pilot
            return found.with_noise(max(found.noise, self.pilot.noise)).on(self.layout, data).climbed(0, deadline)
        with one_blas_thread():
            for _ in range(3):  # Newton's method raises a variance by a factor of e a step at most; MacKay's rule leaps
                if deadline.passed or (excess := point.gaussian.noise_ratio()) < math.e:
                    break
                point = free.at(np.r_[point.x[:-2], point.x[-2] + math.log(excess), point.x[-1]].clip(*free.box))
            if deadline.passed or not self.layout.axes:
                return point
            steps = itertools.takewhile(lambda _: not deadline.passed, range(iterations))
            goal += point.value - point.log_likelihood
            return ascend(free.at, point, free.box, steps, SETTLED * math.sqrt(data.count), goal)

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of `value`, and its curvature."""
        found = scores(self.gaussian, self._factors.derivatives(), self.free.chain)
        gradient = found.gradient.cpu().numpy() - self._scores * self._rates
        return gradient, found.information.cpu().numpy() + np.diag(self.prior_curvature())

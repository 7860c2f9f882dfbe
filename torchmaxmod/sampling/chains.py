"""Markov chains whose invariant distribution is the truncated posterior."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmaxmod.basis.layout import Layout
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.gp.laplace import Laplace
from torchmaxmod.kernels.parameters import NUGGET
from torchmaxmod.sampling.diagnostics import Diagnostics
from torchmaxmod.sampling.draws import mixing
from torchmaxmod.sampling.hmc import travel
from torchmaxmod.sampling.region import Region

WARM_UP = 6  # The trajectories before any draw is kept. Exact HMC forgets its start in about that many.
# Constraints are looked for this share of a step past a trajectory's end, before they can cost a rejection.
AHEAD = 0.3
PASSING = 0.8  # Warm-up doubles the legs of a trajectory until this share passes the Metropolis test,
MOST_LEGS = 16  # or there are this many.
NUGGET_SDS = 10.0  # The kernel's nugget alone moves no knot by more than this many of its sds.
BOUNCES = 400  # Warm-up shortens trajectories until they average no more bounces, which bounds the time.


class Chains:
    """Chains that advance as one batch.

    A trajectory sees only the active constraints. One that ends outside another is rejected, which keeps
    the truncated posterior exactly invariant, and that constraint becomes active.

    Under another family the Gaussian is only close. The rest of the likelihood then pushes on the velocity between
    legs of the trajectory, and a Metropolis test of the energy makes the true posterior invariant.
    """

    def __init__(
        self,
        region: Region,
        count: int,
        generator: torch.Generator,
        laplace: Laplace | None,
        tick: Callable[[], object],
    ) -> None:
        self.region, self.generator, self.laplace, self.legs, self.tick = region, generator, laplace, 1, tick
        self.z = region.interior().expand(count, -1)
        self.coefficients = region.coefficients(self.z)
        self.duration = math.pi / 2

    def advance(self, retries: int = 0) -> tuple[float, float]:
        """One trajectory of every chain; returns the mean bounces and the share rejected."""
        region, z, most = self.region, self.z, 3 * BOUNCES
        velocity = region.normal(len(z), self.generator)
        jitter = torch.rand(len(z), generator=self.generator, dtype=z.dtype, device=z.device)
        for _ in range(retries + 1):
            end, heading, bounces = self._trajectory(velocity, self.duration * (0.8 + 0.4 * jitter), most)
            coefficients = region.coefficients(end)
            outside = ~(region.system.violation(coefficients) <= 10 * region.system.tolerance)
            finished = bounces < most
            escaped, learnt = int((outside & finished).sum()), 0
            if escaped:  # also take the rows that slightly wider draws would break, before they cost a trajectory
                ends = coefficients[finished]
                wider = ends + AHEAD * (ends - self.coefficients[finished])
                probes = torch.cat([ends, wider]) if escaped > len(z) // 10 else coefficients[outside & finished]
                learnt = region.active.learn(region.system.violated(probes, 64 + 2 * len(region.active)))
            if not learnt or escaped <= len(z) // 2:
                break
        accepted = finished & ~outside
        if self.laplace is not None:
            gain = self.laplace.excess(coefficients) - self.laplace.excess(self.coefficients)
            gain += (z.square() + velocity.square() - end.square() - heading.square()).sum(1) / 2
            passed = torch.rand(len(z), generator=self.generator, dtype=z.dtype, device=z.device).log() < gain
            if retries and passed.double().mean() < PASSING:
                self.legs = min(2 * self.legs, MOST_LEGS)
            accepted &= passed
        accepted = accepted[:, None]
        self.tick()
        self.z, self.coefficients = end.where(accepted, z), coefficients.where(accepted, self.coefficients)
        return float(bounces.mean()), 1 - float(accepted.double().mean())

    def _trajectory(self, velocity: Tensor, duration: Tensor, most: int) -> tuple[Tensor, Tensor, Tensor]:
        region, z, leg = self.region, self.z, duration / self.legs
        if self.laplace is None:
            return travel(region.active, region.offsets, z, velocity, duration, most)
        bounces = torch.zeros_like(duration)
        for index in range(self.legs + 1):
            gradient = self.laplace.excess_gradient(region.coefficients(z))
            force = region.active.free(region.gaussian.whiten_rows(gradient)).nan_to_num(0, 0, 0).clamp(-1e6, 1e6)
            velocity = velocity + (leg / (1 if 0 < index < self.legs else 2))[:, None] * force
            if index < self.legs:
                z, velocity, more = travel(region.active, region.offsets, z, velocity, leg, most)
                bounces += more
        return z, velocity, bounces

    def warm_up(self, most_active: float = math.inf) -> bool:
        """Spread the chains out, find the constraints, and shorten trajectories that bounce too often; or give up."""
        done = 0
        for _ in range(4 * WARM_UP):
            mean, rejected = self.advance(retries=2)
            if len(self.region.active) > most_active:
                return False
            self.adapt(mean)
            done += rejected < 0.5
            if done >= WARM_UP or (done >= 3 and mean < 1 and self.laplace is None):
                break
        return True

    def adapt(self, bounces: float) -> None:
        """Set the length of trajectories by how often the last ones bounced."""
        factor = 0.25 if bounces > 2.5 * BOUNCES else min(2.0, BOUNCES / (bounces + 1))
        self.duration = min(math.pi / 2, self.duration * factor)

    def run(self, length: int, thinning: int, count: int) -> tuple[Tensor, Diagnostics]:
        """`length x chains x size` draws, and the quality of `count` of them."""
        steps, records = [], []
        for _ in range(length):
            records += [self.advance() for _ in range(thinning)]
            steps.append(self.coefficients)
        draws = torch.stack(steps)
        unconstrained = self.region.coefficients(self.region.normal(8, self.generator))
        effective, r_hat = _worst_mixing(self.region.system, draws, unconstrained)
        bounces, rejected = (sum(column) / len(records) for column in zip(*records, strict=True))
        share = count / (length * len(self.z))
        return draws, Diagnostics(count, effective * share, r_hat, bounces, rejected, self.duration < math.pi / 2)


def _levelled(layout: Layout, draws: Tensor) -> Tensor:
    """Blocks can trade constants freely, which would pass for good mixing: give the total to each."""
    parts = layout.split(draws)[0].split(list(layout.sizes), -1)
    level = sum(part.mean(-1, keepdim=True) for part in parts)
    return torch.cat([part - part.mean(-1, keepdim=True) + level for part in parts], -1)


def _worst_mixing(system: InequalitySystem, draws: Tensor, unconstrained: Tensor) -> tuple[float, float]:
    """The least effective size and the largest R-hat; `unconstrained` draws obey the equalities only."""
    values, total = _levelled(system.basis, draws), draws.shape[0] * draws.shape[1]
    values = values[..., values.flatten(0, 1).std(0) > 1e-9 * system.spread]
    if not values.shape[-1]:  # the equalities leave no freedom, or else no chain ever moved
        # Exact observations and a shape can leave a single function, beside which only the kernel's nugget is free.
        freedom = _levelled(system.basis, unconstrained).std(0).max() / system.spread
        pinned = freedom < (NUGGET_SDS * NUGGET**0.5 if system.equalities() else 1e-7)
        return (total, 1.0) if pinned else (1.0, math.inf)
    results = [mixing(chunk) for chunk in values.split(max(1, 2_000_000 // total), -1)]
    return min(float(size.min()) for size, _ in results), max(float(r_hat.max()) for _, r_hat in results)

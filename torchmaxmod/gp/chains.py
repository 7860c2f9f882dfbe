"""Sets of hyperparameters from their posterior, by Markov chains that advance as one batch.

Laplace's approximation alone misses the long tails that matter with few rows, such as a lengthscale that could be far
shorter. So it only shapes the proposals. They leave a Student's t around the fitted set invariant, and a Metropolis
test makes the true posterior invariant.
"""

import math

import numpy as np
import torch

from torchmaxmod.common.linalg import PANEL
from torchmaxmod.common.numerics import ROUGH_DRAWS, TRIES
from torchmaxmod.common.threads import one_blas_thread
from torchmaxmod.gp.batch import log_posteriors
from torchmaxmod.gp.pilot import FreeParameters, Pilot

STEPS = 12  # On curves, chains several times as long give the same bands.
WORK = 1e10  # The chains together get this many multiplications, so a large model has fewer of them.
KERNEL_ENTRY = 500  # An entry of a kernel takes as long as so many multiplications in a matrix product.
FREEDOM = 4  # Of the Student's t.
FEWEST_CHAINS = 4  # Fewer show less of the hyperparameters' doubt than they add of their own chance.
WIDEST = 8.0  # The largest sd of a proposal, along a direction in which the posterior is flat.


def plausible_sets(free: FreeParameters) -> list[Pilot]:
    """Equally likely sets. If the rows and the knots are both many, the fitted set stands for all of them.

    So it does under a loop's plain kernel, whose wide prior is made for its peak, and not for averaging over.
    """
    side = min(free.layout.size, free.data.stacked.count)
    # A set costs one factorisation, and one product for each input of each block, which is slow for its size if thin.
    products = sum(max(knots, PANEL) for shape in free.layout.shapes for knots in shape)
    # Before that comes its kernel on each axis, which is factorised too.
    kernels = sum(knots**2 * (knots + KERNEL_ENTRY) for shape in free.layout.shapes for knots in shape)
    chains = min(int(WORK / (STEPS * (side**2 * (side + products) + kernels))), ROUGH_DRAWS)
    if chains < FEWEST_CHAINS or not free.layout.axes or free.pilot.kernel.plain:
        return [free.pilot]
    with one_blas_thread():
        return [free.pilot_at(point) for point in run_chains(free, chains, STEPS)]


def run_chains(free: FreeParameters, chains: int, steps: int) -> np.ndarray:
    """Where so many `chains` stand after so many `steps`: `chains x p`."""
    random, target = np.random.default_rng(0), _Target(free)
    white, values = target.starts(chains, random)
    width = white.shape[1]

    def log_reference(points: np.ndarray) -> np.ndarray:
        return -(FREEDOM + width) / 2 * np.log(FREEDOM + np.square(points).sum(1))

    for _ in range(steps):
        # Student's t is a normal of random variance. Draw that variance for each chain, and propose from that normal.
        variances = (FREEDOM + np.square(white).sum(1)) / random.chisquare(FREEDOM + width, chains)
        proposed = np.sqrt(variances)[:, None] * random.standard_normal(white.shape)
        new = target(proposed)
        accepted = np.log(random.random(chains)) + values - log_reference(white) < new - log_reference(proposed)
        white[accepted], values[accepted] = proposed[accepted], new[accepted]
    return target.points(white).clip(*free.box)


class _Target:
    """The log posterior, in white coordinates: those in which Laplace's approximation is standard normal."""

    def __init__(self, free: FreeParameters) -> None:
        self.free, self.centre = free, free.start.clip(*free.box)
        moving, curvature = free.box[0] < free.box[1], free.at(self.centre).derivatives()[1]
        # The noise and the mean have flat priors, and rows may say little of them, so proposals get an sd of 1 at most.
        curvature[-2:, -2:] += np.eye(2)
        values, vectors = np.linalg.eigh(curvature[np.ix_(moving, moving)])
        self.root = (vectors / np.sqrt(values.clip(WIDEST**-2))).T @ np.eye(len(moving))[moving]

    def points(self, white: np.ndarray) -> np.ndarray:
        return self.centre + white @ self.root

    def __call__(self, white: np.ndarray) -> np.ndarray:
        """Past its limit a parameter acts as if at it. Refusing such steps would stall chains in many dimensions."""
        points = self.points(white)
        inside = points.clip(*self.free.box)
        values = log_posteriors(self.free, torch.from_numpy(inside).to(self.free.pilot.kernel.raw))
        return values.cpu().numpy() - np.square(points - inside).sum(1) / 2

    def starts(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws from Laplace's approximation with their values. One outside the posterior's bulk is moved nearer in."""
        white = random.standard_normal((count, len(self.root)))
        peak, half = self(0 * white[:1])[0], len(self.root) / 2
        least = peak - half - 2 * math.sqrt(half)  # A typical draw lies p/2 nats below the peak, give or take the root.
        values, outside = np.full(count, peak), np.ones(count, dtype=bool)
        for _ in range(TRIES):
            values[outside] = self(white[outside])
            if not (outside := values < least).any():
                break
            white[outside] /= 2
        white[outside], values[outside] = 0, peak
        return white, values

"""Every start for training but the last fit's own hyperparameters.

The marginal likelihood has several peaks, and no small step leads from one to the next. Each function gives a start
near one of them.
"""

import dataclasses
import math
from collections.abc import Sequence

from torchmaxmod.common import settings
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.kernels.anova import Anova
from torchmaxmod.kernels.parameters import BLEND, COUPLING, LENGTH, PARAMETERS, RANK, ROUGH, TREND, VARIANCE, WARP
from torchmaxmod.kernels.placement import Placement
from torchmaxmod.maxmod.scans.neighbours import Structure

SHORT_LENGTH = 0.12  # This lengthscale follows the quickest wiggle that a few dozen rows can show.
MOSTLY_RANKS = 4.5  # These log odds give the ranks a share of 99% in distances.
NO_TREND = 0.01  # At these odds a straight line is next to nothing of an effect.
RIPPLE_NOISE = 0.3  # The noise beside ripples as quick as the rows can show.


def untrained(kernel: Anova, dims: Sequence[int]) -> Pilot:
    """With the variance of y shared out among `dims`."""
    pilot = Pilot(kernel, settings.FIRST_NOISE, (0.0, math.inf))
    return pilot.with_kernel(VARIANCE, dims, -math.log(max(len(dims), 1)))


def by_ranks(pilot: Pilot, dims: Sequence[int]) -> list[Pilot]:
    """`pilot`; and if some of `dims` are skewed, also one that measures those by their ranks.

    In an even mix of values and ranks, the gap before a stray value takes up half of the kernel's range.
    """
    skewed = [dim for dim in dims if pilot.kernel.placement.skewed[dim]]
    return [pilot, pilot.with_kernel(RANK, skewed, MOSTLY_RANKS)] if skewed else [pilot]


def short(pilot: Pilot, dims: Sequence[int]) -> Pilot:
    """For wiggles and steps, which a long lengthscale takes for noise."""
    return pilot.with_at_most(LENGTH, dims, SHORT_LENGTH).with_at_least(ROUGH, dims, settings.ROUGH)


def as_rbf(pilot: Pilot, dims: Sequence[int]) -> Pilot:
    """For a quick, smooth function. A long Matérn kernel can follow one, but an RBF several times shorter is better."""
    prior = PARAMETERS["blend"]
    pilot = pilot.with_kernel(BLEND, slice(None), prior.centre - 3 * prior.width)
    return pilot.with_kernel(LENGTH, dims, pilot.kernel.raw[LENGTH, list(dims)] - 1).with_at_most(VARIANCE, dims, 1.0)


def for_interactions(pilot: Pilot, dims: Sequence[int]) -> Pilot:
    """From a sum's `pilot`. What that left as noise may be an interaction of inputs with no effect of their own."""
    least = min(pilot.noise, 2 * settings.FIRST_NOISE) / len(dims)
    return dataclasses.replace(pilot, noise=pilot.noise / 2).with_at_least(VARIANCE, dims, least)


def at_the_rows_spacing(pilot: Pilot, dims: Sequence[int], count: int) -> Pilot:
    """For ripples in several inputs: about an RBF kernel whose lengthscale is the distance between `count` rows."""
    length = count ** (-1 / len(dims))
    # An RBF correlation is its mean plus the rest times a centred one, which gives the variances and the coupling.
    mean = min(math.sqrt(2 * math.pi) * length, 1 / 2)
    coupling = mean ** -len(dims) / (1 - RIPPLE_NOISE)
    pilot = dataclasses.replace(pilot, kernel=dataclasses.replace(pilot.kernel, cycles=()), noise=RIPPLE_NOISE)
    for parameter, value in ((LENGTH, length), (VARIANCE, (1 / mean - 1) / coupling), (COUPLING, coupling)):
        pilot = pilot.with_kernel(parameter, dims, math.log(value))
    return pilot.with_kernel(WARP, dims, 0.0).with_at_most(TREND, dims, NO_TREND)


def with_steps(pilot: Pilot, dims: Sequence[int]) -> Pilot:
    """For kinks and jumps, which a kernel smooths away unless each knot may vary by itself as much as the noise."""
    raw = pilot.kernel.raw[:, list(dims)]
    least = (pilot.noise / raw[VARIANCE].exp()).clamp_max(1).log()
    return pilot.with_kernel(ROUGH, dims, raw[ROUGH].maximum(least))


def with_breaks(pilot: Pilot, placement: Placement, dims: Sequence[int]) -> Pilot:
    """For cliffs: with distances by the ranks of a `placement` that sets their two sides far apart."""
    pilot = dataclasses.replace(pilot, kernel=dataclasses.replace(pilot.kernel, placement=placement))
    return dataclasses.replace(pilot.with_kernel(RANK, dims, MOSTLY_RANKS), noise=pilot.noise / 4)


def with_room_for(pilot: Pilot, found: Sequence[Structure]) -> Pilot:
    """For structures in the residuals that only lacked knots."""
    for structure in found:
        pilot = pilot.with_at_least(VARIANCE, structure.dims, structure.variance)
        if len(structure.dims) == 1:
            pilot = pilot.with_at_least(ROUGH, structure.dims, settings.ROUGH)
    return pilot


def at_the_scale_of(pilot: Pilot, found: Sequence[Structure], knots_for_a_cell: float) -> Pilot:
    """For structures that the kernel took for noise: with lengthscales no longer than the gaps between new knots."""
    for structure in found:
        dims, variance = structure.dims, structure.variance
        pilot = pilot.with_at_least(VARIANCE, dims, variance)
        pilot = pilot.with_at_most(LENGTH, dims, 1 / (knots_for_a_cell * structure.cells))
        pilot = pilot.with_at_least(RANK, dims, structure.cells)  # The cells are of ranks, so distances must be too.
        pilot = pilot.with_at_most(TREND, dims, 1.0)  # At these odds a straight line is at most half of the effect.
        if len(dims) > 1:  # An interaction of k inputs has the product of their variances, times k - 1 couplings.
            product = float(pilot.kernel.raw[VARIANCE, list(dims)].sum().exp())
            pilot = pilot.with_at_least(COUPLING, dims, (variance / product) ** (1 / (len(dims) - 1)))
    return _with_less_noise(pilot, found)


def with_cycles(pilot: Pilot, seasons: Sequence[Structure]) -> Pilot:
    """For seasons: with a cycle for each of their sinusoids."""
    kernel = pilot.kernel
    for season in seasons:
        assert season.period is not None
        for order, variance in enumerate(season.overtones, 1):
            kernel = kernel.with_cycle(season.dims[0], season.period / order, variance)
    return _with_less_noise(dataclasses.replace(pilot, kernel=kernel), seasons)


def forgetting(pilot: Pilot, fresh: Pilot, dims: Sequence[int]) -> Pilot:
    """With the variance, the lengthscale and the roughness that a `fresh` pilot has along `dims`."""
    for parameter in (VARIANCE, LENGTH, ROUGH):
        pilot = pilot.with_kernel(parameter, dims, fresh.kernel.raw[parameter, list(dims)])
    return pilot


def _with_less_noise(pilot: Pilot, found: Sequence[Structure]) -> Pilot:
    """Subtract the structures' variances. They are rough estimates, so keep at least a quarter of the noise."""
    left = pilot.noise - sum(structure.variance for structure in found)
    return dataclasses.replace(pilot, noise=max(left, pilot.noise / 4))

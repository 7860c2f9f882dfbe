"""How noisy the observed derivatives are along each input, beside the values."""

import dataclasses

import torch

from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.common.numerics import NEGLIGIBLE
from torchmaxmod.gp.noise import LEARNT_FLOOR
from torchmaxmod.gp.pilot import Pilot, Trained
from torchmaxmod.gp.slopes import WithSlopes
from torchmaxmod.maxmod.context import Context

TOO_FEW = 2  # So many slopes fit a parabola whatever they are, and so show nothing of their noise.


def with_slope_noise(context: Context, pilot: Pilot, layout: Layout, most: int) -> tuple[Context, Trained]:
    """The context and the pilot with the noise of the values and of each slope, as about `most` observations show it.

    Each variance is its squared residuals over their degrees of freedom (MacKay, 1992). That and training take turns,
    until the variances stay put.
    """
    trained = context.train(pilot, layout, 0, context.data.first(most))
    for _ in range(settings.WARM_ITERATIONS):
        rows, gaussian = trained.data, trained.gaussian
        assert isinstance(rows, WithSlopes)
        pulls, blocks = gaussian.precision_blocks(rows)
        variances = gaussian.noise / torch.cat([rows.merged.weights[:, None], rows.merged.slope_weights], 1)
        variances = variances.nan_to_num(posinf=0.0)
        freedom = (blocks.diagonal(dim1=1, dim2=2) * variances).sum(0)
        changes = (pulls.square() * variances).sum(0) / freedom.clamp_min(NEGLIGIBLE)
        counts = (variances[:, 1:] > 0).sum(0)
        if counts.sum() <= TOO_FEW:
            break
        # Too few observations along an input cannot tell, and follow the other slopes.
        pooled = changes[1:] @ freedom[1:] / freedom[1:].sum().clamp_min(NEGLIGIBLE)
        changes[1:] = torch.where(counts > TOO_FEW, changes[1:], pooled)

        problem, typical = context.problem, context.rows.typical_weight
        pilot = trained.pilot.with_noise(float(gaussian.noise * changes[0]))
        old = gaussian.noise * typical / problem.slope_weights(typical)
        least = LEARNT_FLOOR * (torch.pi / (problem.domain[1] - problem.domain[0])).square()
        new = torch.maximum(old * changes[1:], least)
        noise = dataclasses.replace(
            problem.noise,
            slope_ratios=tuple((new / (pilot.noise * typical)).tolist()),
            slope_level=pilot.noise * context.rows.noise_unit,
        )
        context, before = context.under(noise), trained.value
        trained = context.train(pilot, layout, settings.QUICK_ITERATIONS, context.data.first(most))
        if trained.value < before + 1 or context.options.late:
            break
    level = trained.pilot.noise * context.rows.noise_unit
    return context.under(dataclasses.replace(context.problem.noise, slope_level=level)), trained

"""Where the errors show that the noise is uneven, weigh the rows by it."""

import math
from collections.abc import Iterator

from torchmaxmod.common import settings
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.moves.base import Proposal
from torchmaxmod.maxmod.survey import Survey
from torchmaxmod.maxmod.train import settled
from torchmaxmod.problem.noise import Noise

VANISHED = settings.CLEAN / 4  # Weights go if the noise falls this low. At `CLEAN` itself they could come and go.


def noise(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    old = fit.rows.problem.noise
    is_clean = old.choice == "auto" and fit.rows.mean_noise(fit.pilot.noise) < VANISHED
    shown = Noise(old.choice) if is_clean else survey.shown_noise(fit)
    if shown.weighs and shown != old:
        rows, is_sketch = fit.rows.under(shown), fit is survey.sketches[fit.rows.family]
        spec, pilots = survey.resketched(fit, rows) if is_sketch else (fit.changed(rows=rows), [fit.pilot])
        # The errors have already passed a test for a first profile, so it only has to do no harm.
        charge = 0.0 if old.weighs else -settings.DECISIVE
        yield Proposal("weigh rows by their noise", spec, pilots, charge)
    elif old.weighs and not shown.weighs:
        # What an earlier fit took for noise has turned out to be function, so nothing speaks for the weights.
        spec = fit.changed(rows=fit.rows.under(Noise(old.choice)))
        yield Proposal("weigh rows alike", spec, [fit.pilot], -math.inf, is_simpler=True)


def slope_noise(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """For a sketch. The joint pilot vouches for it, since a sum takes the interactions for noise anyway."""
    if fit.rows.problem.rows.gradients is not None and not fit.rows.problem.noise.slope_ratios:
        likeliest = survey.likeliest(fit.rows.family)
        learnt = settled(likeliest, slope_noise=True)
        if learnt.unshaped_evidence > likeliest.unshaped_evidence + settings.DECISIVE:
            rows = fit.rows.under(learnt.rows.problem.noise)
            yield Proposal("weigh slopes by their noise", *survey.resketched(fit, rows), -math.inf, is_simpler=True)

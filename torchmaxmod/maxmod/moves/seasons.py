"""Where the rows have a season, add its sinusoids to the kernel as cycles, with knots to follow them."""

import dataclasses
from collections.abc import Iterator, Sequence

from torchmaxmod.common import settings
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.maxmod import starts
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.moves.base import Proposal
from torchmaxmod.maxmod.moves.repair import may_be_repaired
from torchmaxmod.maxmod.moves.structure import with_knots_for
from torchmaxmod.maxmod.scans.neighbours import Structure, find_seasons
from torchmaxmod.maxmod.survey import Survey


def seasons(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """Those that the residuals show."""
    if may_be_repaired(fit):
        gaussian = fit.gaussian
        freedom = float(gaussian.residual_freedom()) / gaussian.rows.count if fit.pilot.kernel.cycles else 1.0
        found = find_seasons(fit.context.inputs, fit.rows.data, fit.residuals, settings.SUSPICION, freedom)
        yield from _with_seasons(fit, found, fit.pilot)


def hidden_seasons(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """Those that training has followed with a short lengthscale or with roughness, so that the residuals hide them."""
    if fit.layout.axes and not fit.pilot.kernel.cycles:
        found = find_seasons(
            fit.context.inputs, fit.rows.data, fit.trend_residuals(survey.untrained), settings.SUSPICION
        )
        yield from _with_seasons(fit, found, starts.forgetting(fit.pilot, survey.untrained, [s.dims[0] for s in found]))


def _with_seasons(fit: Fit, found: Sequence[Structure], pilot: Pilot) -> Iterator[Proposal]:
    if found:
        what = "; ".join(f"a season of {season.period:.4g} along x{season.dims[0]}" for season in found)
        for proposal in with_knots_for(fit, found, what, [starts.with_cycles(pilot, found)]):
            # Each sinusoid's variance was read from the rows, which is worth a nat.
            yield dataclasses.replace(proposal, charge=proposal.charge + sum(len(s.overtones) for s in found))

"""Give heavy rows more of their weight. The search starts by holding it back, in case the basis cannot bear it."""

import dataclasses
from collections.abc import Iterator

from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.moves.base import Proposal
from torchmaxmod.maxmod.survey import Survey


def heavy_rows(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    rows = fit.rows
    if rows.has_heavy_rows(rows.tempering):
        spec = fit.changed(rows=dataclasses.replace(rows, tempering=rows.tempering / 10))
        yield Proposal(f"let a row weigh up to {10 / rows.tempering:,.0f} typical ones", spec, [fit.pilot], 0.0, True)

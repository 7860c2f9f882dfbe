"""What the moves that read residuals have in common."""

import math
from collections.abc import Sequence

from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.common.ranks import total
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.moves.base import Proposal


def mean_square(fit: Fit) -> float:
    """Of the residuals, for a row of weight 1. If the rows are sharded, every rank must ask."""
    data = fit.rows.data
    return float(total(data.weights @ fit.residuals.square(), data.group)) / data.count


def may_be_repaired(fit: Fit) -> bool:
    """Whether the residuals hold anything that more knots could follow."""
    return mean_square(fit) > settings.PRECISION and (fit.rows.sees_all or not fit.is_shape_bound)


def repair(what: str, fit: Fit, layout: Layout, starts: Sequence[Pilot], charge: float = 0.0) -> Proposal:
    """A proposal that the residuals have picked, from about as many places as there are rows. It pays for that."""
    spec = fit.changed(layout=layout, unresolved=0.0)  # What was unresolved was so under another kernel.
    return Proposal(what, spec, starts, max(math.log(fit.rows.sample.count), charge))

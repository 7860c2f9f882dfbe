"""Plan the knots again, since training on the present ones may have changed what the kernel asks for."""

from collections.abc import Iterator

from torchmaxmod.common import settings
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.knots.plan import replanned
from torchmaxmod.maxmod.moves.base import Proposal
from torchmaxmod.maxmod.survey import Survey


def knots(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """The draws need these knots even if the MAP does not, so they stay unless they do decisive harm."""
    if fit.layout.axes and not fit.is_shape_bound and (plan := replanned(fit)) is not None:
        what = f"plan again for {plan.spec.layout.size} knots"
        yield Proposal(what, plan.spec, [plan.pilot], -settings.DECISIVE, is_simpler=True)

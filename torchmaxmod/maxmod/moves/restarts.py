"""Train the same sum again from another start."""

from collections.abc import Iterator

from torchmaxmod.common import settings
from torchmaxmod.kernels.parameters import BLEND
from torchmaxmod.maxmod import starts
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.moves.base import Proposal
from torchmaxmod.maxmod.survey import Survey


def short_start(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """Only for few noisy rows, since more would show a wiggle in their residuals."""
    dims = list(fit.layout.axes)
    if dims and fit.rows.data.count <= settings.JOINT_ROWS and fit.expected_error > settings.CLEAN:
        start = starts.short(starts.by_ranks(survey.untrained, dims)[-1], dims)
        yield Proposal("start from short lengthscales", fit.changed(), [start])


def smooth_start(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """Only where training has settled on the Matérn kernel."""
    if fit.layout.axes and fit.pilot.kernel.raw[BLEND, 0].exp() > 1 / 2:
        start = starts.as_rbf(fit.pilot, list(fit.layout.axes))
        # On noisy rows, shorter lengthscales often gain a little by chance.
        yield Proposal("start from an RBF kernel", fit.changed(), [start], settings.DECISIVE)

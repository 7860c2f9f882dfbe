"""Which inputs a fit can do without."""

import math
from collections.abc import Collection

from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.gp.pilot import Trained
from torchmaxmod.kernels.parameters import VARIANCE

NEEDED_IN_A_ROW = 3  # After this many inputs in a row have had to stay, the stronger ones are not tested.


def input_charge(count: int) -> float:
    """The nats that one of `count` inputs must gain. Among more, the best fits more by chance."""
    return max(0.5, math.log(count / 4))


def without_idle_inputs(trained: Trained, kept: Collection[int], charge: float) -> Layout:
    """The layout without the inputs, weakest first, that add less than `charge` nats; those `kept` stay."""
    layout, data = trained.layout, trained.data
    # With next to no noise, an input that only absorbs the ringing of another's spline would seem to matter.
    pilot = trained.pilot.with_noise(max(trained.pilot.noise, settings.RINGING))

    def log_likelihood(of: Layout) -> float:
        return float(pilot.gaussian(of, data).log_marginal_likelihood())

    queue = sorted(set(layout.axes) - set(kept), key=pilot.kernel.raw[VARIANCE].tolist().__getitem__)
    best = trained.log_likelihood if pilot.noise == trained.pilot.noise else log_likelihood(layout)
    needed, count = 0, 1
    while queue and needed < NEEDED_IN_A_ROW:
        smaller = layout.restricted(set(layout.axes) - set(queue[:count]))
        if smaller.axes and (without := log_likelihood(smaller)) > best - charge:
            layout, best, queue = smaller, without, queue[count:]
            needed, count = 0, 2 * count  # There may be hundreds, so twice as many are tried at once.
        elif count > 1:
            count = 1
        else:
            queue, needed = queue[1:], needed + 1
    return layout

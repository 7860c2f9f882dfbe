"""Training: Newton's steps on the hyperparameters, in turn with the updates of all that those take as given."""

import dataclasses
import functools
import math
from collections.abc import Sequence

from torchmaxmod.common import settings
from torchmaxmod.common.ranks import from_first_rank
from torchmaxmod.gp.pilot import Pilot, Trained
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.updates import updated

MOST_PASSES = 10  # Of updates and training in turn. Most fits settle in three.


def train(
    spec: Spec, starts: Sequence[Pilot], iterations: int, goal: float = -math.inf, near: Fit | None = None
) -> Fit:
    """The fit of `spec`, after at most so many of Newton's steps from the best of `starts`.

    Training ends early once the evidence clearly cannot reach `goal`. A fit that is `near` speeds the QP up. If the
    rows are sharded, every rank must call this.
    """
    if spec.rows.anchor is None and not spec.rows.problem.is_conjugate:
        # These rows only imitate the likelihood around a constant, so their evidence would mean nothing yet.
        first = settled(_climbed(spec, starts, 0))
        return settled(_climbed(first.spec, [first.pilot], iterations, near=first))
    return _climbed(spec, starts, iterations, goal, near)


def from_scratch(spec: Spec, starts: Sequence[Pilot], iterations: int) -> Fit:
    """As `train`, from untrained `starts`. Any shared errors are sized first, or the kernel would follow them."""
    if spec.rows.sharing is None:
        return train(spec, starts, iterations)
    sized = settled(train(spec, starts, 0))
    return train(sized.spec, [sized.trained.pilot], iterations)


def settled(fit: Fit, slope_noise: bool = False) -> Fit:
    """`fit` after updates and training in turn, for as long as an update would matter.

    A fit that learns the `slope_noise` takes all that it lacks for such noise, so no rival should be judged against it.
    """
    for _ in range(MOST_PASSES):
        find_update = functools.partial(updated, fit, slope_noise)
        if fit.spec.is_late() or (update := from_first_rank(find_update, fit.rows.group, fit.rows.device)) is None:
            break
        rows = fit.rows.under(update.noise).under_sharing(update.sharing).around(update.anchor)
        spec = dataclasses.replace(fit.spec, rows=rows, layout=update.layout)
        fit = _climbed(spec, [update.pilot], settings.QUICK_ITERATIONS, near=fit)
    return fit


def _climbed(
    spec: Spec, starts: Sequence[Pilot], iterations: int, goal: float = -math.inf, near: Fit | None = None
) -> Fit:
    function = None if near is None else near.hint_for(spec)
    climb = functools.partial(_best, spec, starts, iterations, goal - spec.rows.log_jacobian + spec.flattery)
    if spec.rows.group is None:
        return Fit(spec, climb(), function)
    spec.rows.data.add_up(spec.layout)  # With the sums of all ranks, the first can go on alone.
    return Fit.of(spec, from_first_rank(lambda: climb().pilot, spec.rows.group, spec.rows.device), function)


def _best(spec: Spec, starts: Sequence[Pilot], iterations: int, goal: float) -> Trained:
    """Starts are trained from the likeliest on: for as long as none has reached `goal`, or the next is as good already.

    The likeliest start may lie near the old optimum, from which training finds nothing new.
    """
    points = [spec.bounded(start).on(spec.layout, spec.rows.data) for start in starts]
    first, *others = sorted(points, key=lambda point: -point.log_likelihood) if len(points) > 1 else points
    deadline = spec.context.options.deadline
    best = first.climbed(iterations, deadline, goal)
    for point in others:
        if best.log_likelihood <= goal or point.log_likelihood > best.log_likelihood - settings.DECISIVE:
            best = max(best, point.climbed(iterations, deadline, goal), key=lambda trained: trained.value)
    return best

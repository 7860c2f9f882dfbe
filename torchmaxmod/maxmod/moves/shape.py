"""Where the shape holds a spline back, give it room. The knots were planned for the kernel, which ignores the shape."""

import math
from collections.abc import Iterator

import torch

from torchmaxmod.basis.axis import Axis
from torchmaxmod.common import settings
from torchmaxmod.constraints.shapes import value_limits
from torchmaxmod.maxmod import starts
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.moves.base import Proposal, named
from torchmaxmod.maxmod.moves.repair import may_be_repaired, repair
from torchmaxmod.maxmod.survey import Survey

FELT = 0.1  # A shape that costs fewer nats leaves finer knots nothing to gain.


def hats(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """Propose hats for the splines that the shape holds back, as it does beside a kink."""
    axes, context = fit.layout.axes, fit.context
    held_back = (dim for dim, nats in fit.shape_nats.items() if nats > settings.DECISIVE)
    dims = [dim for dim in held_back if axes[dim].curved and context.may_straighten(dim)]
    if dims and may_be_repaired(fit):
        layout = fit.layout.with_axes({dim: Axis(axes[dim].knots) for dim in dims})
        yield repair(f"make {named(dims)} piecewise linear", fit, layout, [fit.pilot])


def halved_cells(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """A lone curve may need more knots in order to be flat, or straight, in one stretch alone."""
    if len(fit.layout.axes) == 1 and fit.layout.smooth and sum(fit.shape_nats.values()) > FELT:
        ((dim, axis),) = fit.layout.axes.items()
        finer = fit.context.inputs[dim].grown(axis, (axis.knots[:-1] + axis.knots[1:]) / 2, False)
        if len(axis) < len(finer) <= min(settings.QUICK_KNOTS, fit.context.budget(fit.pilot.noise)):
            spec = fit.changed(layout=fit.layout.with_axes({dim: finer}))
            yield Proposal(f"halve the cells of x{dim}", spec, [fit.pilot], -settings.DECISIVE)


def forced_kinks(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """A bound can force a kink that no row shows, as where a line meets it just past the last row.

    Training ignores the shape and would smooth the kernel again, so these rough kernels are judged as they are.
    """
    is_bounded = any(map(math.isfinite, value_limits(fit.context.constraints)))
    if is_bounded and len(fit.layout.axes) == 1 and sum(fit.shape_nats.values()) > settings.DECISIVE:
        ((dim, axis),) = fit.layout.axes.items()
        column = fit.context.inputs[dim]
        if fit.context.may_straighten(dim) and len(axis) < settings.QUICK_KNOTS:
            hats = Axis(column.joined(axis.knots, torch.cat([column.values[[0, -1]], column.past_values()])))
            spec = fit.changed(layout=fit.layout.with_axes({dim: hats}), least_noise=0.0)
            start = starts.with_steps(fit.trained.pilot, [dim])
            what = f"let x{dim} have the kinks that its bounds need"
            yield Proposal(what, spec, [start], settings.DECISIVE, iterations=0)

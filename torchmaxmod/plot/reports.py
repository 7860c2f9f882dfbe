"""Pictures of what a fit reports: its Sobol indices, its leave-one-out errors and its rounds."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchmaxmod.common import settings
from torchmaxmod.errors import InputError
from torchmaxmod.maxmod.history import History
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.posterior import central_levels
from torchmaxmod.plot.arguments import as_array, checked_model


def plot_sensitivity(
    model: ConstrainedGP, *, coverage: float = 0.9, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """The first and total Sobol indices of the active inputs as bars with their intervals, the largest on top."""
    labels, found = checked_model(model).problem.columns.labels(names), model.sensitivity(coverage)
    dims = [dim for dim in found.total.argsort().tolist() if dim in model.basis.active_dims]
    ax = ax or pyplot.subplots(layout="constrained", figsize=(6.4, 1.4 + 0.45 * len(dims)))[1]
    bars = (("total", found.total, found.total_interval), ("first (alone)", found.first, found.first_interval))
    for shift, (label, values, interval) in zip((0.2, -0.2), bars, strict=True):
        errors = as_array((interval - values).abs()[:, dims])
        ax.barh(np.arange(len(dims)) + shift, as_array(values[dims]), 0.4, xerr=errors, label=label)
    ax.set_yticks(range(len(dims)), [labels[dim] for dim in dims], parse_math=False)
    ax.set_xlabel(f"share of the variance, with {coverage:.0%} intervals")
    ax.legend(fontsize="small", loc="lower right")
    return ax


def plot_diagnostics(model: ConstrainedGP, *, coverage: float = 0.9, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """The rows against their leave-one-out predictions; and the residuals, with the intervals that should hold them.

    A bend in either picture is structure that the fit misses. Rows that leave their intervals at one end only show
    noise that is not of one size.

    Args:
        model: The model.
        coverage: Of the intervals.
        axes: Two axes to draw on; by default a new figure.
    """
    if axes is not None and len(axes) != 2:
        raise InputError(f"plot_diagnostics needs two axes or none, not {len(axes)}.")
    found = checked_model(model).answers().left_out(central_levels(coverage), settings.SEARCH_ROWS)
    left, right = pyplot.subplots(1, 2, layout="constrained", figsize=(8.4, 3.8))[1] if axes is None else axes
    shown = slice(None, None, math.ceil(len(found.observed) / settings.PLOTTED_ROWS))
    observed, predicted, low, high = (as_array(x[shown]) for x in (found.observed, found.predictions, *found.intervals))
    outside = (observed < low) | (observed > high)
    left.axline((predicted[0], predicted[0]), slope=1, color="C0", linewidth=1)
    right.vlines(predicted, low - predicted, high - predicted, color="C0", alpha=0.2, label=f"{coverage:.0%} interval")
    for ax, values, name in ((left, observed, "observed"), (right, observed - predicted, "residual")):
        for rows, color, label in ((~outside, "0.25", "inside"), (outside, "C3", "outside")):
            ax.scatter(predicted[rows], values[rows], s=10, color=color, linewidths=0, label=label, zorder=3)
        ax.set(xlabel="predicted without the row", ylabel=name)
    left.set_title(f"RMSE {found.rmse:.3g}")
    right.set_title(f"{found.coverage:.0%} of rows are inside")
    right.legend(fontsize="small")
    return [left, right]


def plot_history(history: History, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """The criterion, the log marginal likelihood and the number of knots in each round, on three axes."""
    if not isinstance(history, History) or not len(history) or (axes is not None and len(axes) != 3):
        raise InputError("plot_history needs what fit_maxmod returned, with a round in it, and three axes or none.")
    panels = list(
        pyplot.subplots(3, sharex=True, layout="constrained", figsize=(6.4, 5.6))[1] if axes is None else axes
    )
    numbers = range(1, len(history) + 1)
    series = {
        "criterion": [r.criterion if r.criterion > 0 else math.nan for r in history],
        "log evidence": [r.log_evidence for r in history],
        "knots": [r.basis.size for r in history],
    }
    for ax, (label, values) in zip(panels, series.items(), strict=True):
        ax.plot(numbers, values, marker=".", color="C0")
        ax.set_ylabel(label)
    for number, record in zip(numbers, history, strict=True):
        new = [
            f"x{move.dim}" if move.kind == "activate" else move.kind for move in record.moves if move.kind != "insert"
        ]
        if new:
            for ax in panels:
                ax.axvline(number, color="C3", alpha=0.3, linewidth=0.8)
            text = " ".join(new) if len(new) <= 2 else f"{len(new)} inputs"
            panels[0].text(
                number,
                1.03,
                text,
                transform=panels[0].get_xaxis_transform(),
                ha="center",
                color="C3",
                rotation=90,
                fontsize="small",
            )
    panels[0].set_yscale("log")
    panels[2].set_xlabel("round (red lines: an input joins)")
    panels[2].xaxis.set_major_locator(MaxNLocator(integer=True))
    return panels

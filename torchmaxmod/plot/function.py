"""Pictures of the fitted function along one or two inputs."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import dates, pyplot
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from torch import Tensor

from torchmaxmod.basis.functions import effect_at
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common import settings
from torchmaxmod.common.arguments import as_count, as_tensor
from torchmaxmod.common.numerics import ROUGH_DRAWS
from torchmaxmod.common.types import Numbers, Table
from torchmaxmod.errors import InputError
from torchmaxmod.families.quantiles import quantiles
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.posterior import central_levels
from torchmaxmod.plot.arguments import as_array, checked_model

_DRAWS = 1024  # the default of `posterior`, so both share one set of draws
_TICKS = 50  # More labels of levels than this would run into each other.


@torch.no_grad()
def plot_slice(
    model: ConstrainedGP,
    dim: int | str = 0,
    *,
    at: Table | None = None,
    span: tuple[Any, Any] | None = None,
    coverage: float = 0.9,
    num_paths: int = 5,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The MAP along one input, with a credible band, some draws, the knots and the data.

    With several inputs each observation is moved onto the slice: it shows the MAP there plus its residual. Where the
    fit has learnt that the noise varies, or is not normal, dashed lines show the interval for new rows. A censored row
    is a triangle that points to its true value.

    Args:
        model: The model.
        dim: The input to vary, by number or name.
        at: A point that fixes the other inputs; by default the data's median.
        span: The lowest and the highest value to show, which may lie past the domain. `None` stands for its end.
        coverage: Of the band.
        num_paths: How many draws to show.
        names: A name for each input.
        ax: Where to draw; by default a new figure.
    """
    as_count(num_paths, "num_paths", 0)
    dim = _number(model, dim)
    anchor, line = _anchor(model, at), _line(model, dim, span=span)
    points = _with(anchor, dim, line)
    levels = points.new_tensor(central_levels(coverage))
    paths = model.sample(points, _DRAWS)
    band = quantiles(paths, levels)
    ax = ax or pyplot.subplots(layout="constrained")[1]
    _draw_curve(ax, model, dim, line, model.predict(points), band, coverage)
    for index, path in enumerate(paths[: num_paths * (dim not in model.problem.columns.categories)]):
        ax.plot(as_array(line), as_array(path), color="C0", alpha=0.5, linewidth=0.6, label=None if index else "draws")
    noise, filled = model.problem.noise, model.answers().paths().filled
    if (noise.profile or noise.forms) and dim not in model.problem.columns.categories:
        outcome = model.solution().outcome(filled(points), share=model.answers().draws(_DRAWS, 0).noise_share)
        ends = outcome.quantiles(paths, levels)
        for end, label in zip(ends, (f"{coverage:.0%} of new rows", None), strict=True):
            ax.plot(as_array(line), as_array(end), "--", color="C1", linewidth=1, label=label)
    X, y, sides = _some_rows(model)
    there, here = model.predict(X), model.predict(_with(anchor, dim, X[:, dim]))
    moved = y * here / there if model.problem.own_link.name == "log" else y - there + here
    if noise.profile is not None:  # A residual also takes on the size that the noise has on the slice.
        on_slice = noise.variances(_with(filled(anchor), dim, X[:, dim]))
        moved = here + (moved - here) * (on_slice / noise.variances(X)).sqrt()
    data_label = "data" if X.shape[1] == 1 else "data, moved onto the slice"
    for side, marker, label in ((0, "o", data_label), (1, "^", "at least this"), (-1, "v", "at most this")):
        if (rows := sides == side).any():
            style: dict[str, Any] = {"s": 10, "color": "0.25", "alpha": 0.6, "linewidths": 0, "marker": marker}
            ax.scatter(as_array(X[rows, dim]), as_array(moved[rows]), label=label, **style)
    _label(ax.xaxis, model, dim, names)
    if line[0] <= 0 and ax.get_xscale() == "log":  # A span may reach where a logarithmic axis cannot.
        ax.set_xscale("linear")
    if span is not None:
        ax.set_xlim(float(line[0]), float(line[-1]))
    ax.set_ylabel(model.problem.family.response)
    ax.legend(fontsize="small")
    return ax


@torch.no_grad()
def plot_curves(
    model: ConstrainedGP, X: Table, Y: Numbers | None = None, *, coverage: float = 0.9, ax: Axes | None = None
) -> Axes:
    """For a model with an `output_axis`, the MAP curve of each of some runs, with a credible band.

    Args:
        model: The model.
        X: The runs' inputs, `n x D`.
        Y: Their observed curves, `n x T`, which are shown as dots.
        coverage: Of the bands.
        ax: Where to draw; by default a new figure.
    """
    if (axis := checked_model(model).problem.output_axis) is None:
        raise InputError("plot_curves is for a model with an output_axis. For rows in long form, use plot_slice.")
    if axis.is_long(X, model.problem.columns):
        raise InputError("plot_curves takes one row for each run, without a column for the axis.")
    places, order = axis.values.sort()
    modes = model.predict(X).reshape(-1, len(order))[:, order]
    bands = model.posterior(X).quantile(central_levels(coverage)).reshape(2, *modes.shape)[..., order]
    observed = None if Y is None else torch.atleast_2d(as_tensor(Y, "Y", places.device))
    if observed is not None and observed.shape != modes.shape:
        raise InputError(
            f"Y must be {len(modes)} x {len(order)}, a curve for each row of X, not {tuple(observed.shape)}."
        )
    ax, t = ax or pyplot.subplots(layout="constrained")[1], as_array(places)
    for run, mode in enumerate(modes):
        style: dict[str, Any] = {"color": f"C{run}", "linewidth": 0}
        labels = [None] * 3 if run else ["MAP", f"{coverage:.0%} band", "observed"]
        ax.plot(t, as_array(mode), color=f"C{run}", label=labels[0])
        ax.fill_between(t, *as_array(bands[:, run]), alpha=0.25, label=labels[1], **style)
        if observed is not None:
            ax.plot(t, as_array(observed[run, order]), ".", markersize=3, label=labels[2], **style)
    _label(ax.xaxis, model, axis.dim, None)
    ax.set_ylabel(model.problem.family.response)
    ax.legend(fontsize="small")
    return ax


@torch.no_grad()
def plot_surface(
    model: ConstrainedGP,
    dims: tuple[int | str, int | str] = (0, 1),
    *,
    at: Table | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The MAP over two inputs as filled contours, with the grid of knots and the data's positions."""
    if len(dims) != 2 or dims[0] == dims[1]:
        raise InputError(f"dims must be two different inputs, not {dims}.")
    first, second = (_number(model, dim) for dim in dims)
    across, up = torch.meshgrid(_line(model, first, 80), _line(model, second, 80), indexing="xy")
    points = _with(_anchor(model, at), first, across)
    points[..., second] = up
    ax = ax or pyplot.subplots(layout="constrained")[1]
    surface = (as_array(across), as_array(up), as_array(model.predict(points)))
    levels = {first, second} & set(model.problem.columns.categories)  # nothing lies between them
    ax.figure.colorbar(ax.pcolormesh(*surface) if levels else ax.contourf(*surface, 16), ax=ax, label="MAP")
    for dim, rule in zip((first, second), (ax.axvline, ax.axhline), strict=True):
        for knot in model.basis.knots[dim].tolist() if dim in model.basis.knots else ():
            rule(knot, color="white", alpha=0.6, linewidth=0.6)
    X = as_array(_some_rows(model)[0])
    ax.scatter(X[:, first], X[:, second], s=10, color="black", edgecolors="white", linewidths=0.4)
    _label(ax.xaxis, model, first, names)
    _label(ax.yaxis, model, second, names)
    return ax


@torch.no_grad()
def plot_effects(
    model: ConstrainedGP,
    *,
    coverage: float = 0.9,
    names: Sequence[str] | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """For each active input, the MAP averaged over the others' values in the data, with a credible band.

    Inputs are varied independently, so for correlated ones the average includes points unlike any row.
    """
    basis = checked_model(model).basis
    count = len(basis.active_dims)
    model.problem.columns.labels(names)  # refuses the wrong number before any work
    if not count or (axes is not None and len(axes) < count):
        raise InputError(f"plot_effects needs an active input, and axes for each; the model has {count}.")
    levels, draws = model.domain.new_tensor(central_levels(coverage)), model.answers().draws(_DRAWS, 0)
    if axes is None:
        columns = math.ceil(count / math.ceil(count / max(4, math.isqrt(count))))
        rows = math.ceil(count / columns)
        grid = pyplot.subplots(
            rows, columns, sharey=True, squeeze=False, layout="constrained", figsize=(2.6 * columns + 0.5, 2.4 * rows)
        )[1]
        axes = list(grid.flat)
        for spare in axes[count:]:
            spare.remove()
        for first in grid[:, 0]:  # The panels are low, so a long name needs the smaller type.
            first.set_ylabel(f"{model.problem.family.response},\nother inputs averaged", fontsize="small")
    solution = model.solution()

    def effects(own: HatBasis, coefficients: Tensor, dim: int, line: Tensor) -> Tensor:
        if solution.mapped is None:
            values = effect_at(own, coefficients, dim, line, model.problem.typical_X)
        else:  # A map is not linear, so the average is over some points, and of fewer draws.
            points = model.problem.independent_rows(ROUGH_DRAWS)[:, None].repeat(1, len(line), 1)
            points[..., dim] = line
            values = dataclasses.replace(solution.mapped, basis=own).values(
                coefficients[: 2 * ROUGH_DRAWS], points.flatten(0, 1)
            )
            values = values.unflatten(1, points.shape[:2]).mean(1)
        return model.problem.link.inverse(solution.system.loc + solution.system.scale * values)

    for ax, dim in zip(axes, basis.active_dims, strict=False):
        line = _line(model, dim, 200 if solution.mapped is None else settings.PILOT_KNOTS)
        mode = effects(basis, solution.mode.coefficients[None], dim, line)[0]
        band = quantiles(effects(draws.basis, draws.coefficients, dim, line), levels)
        _draw_curve(ax, model, dim, line, mode, band, coverage)
        _label(ax.xaxis, model, dim, names)
    axes[0].legend(fontsize="x-small")
    return list(axes[:count])


def _number(model: ConstrainedGP, dim: int | str) -> int:
    labels = checked_model(model).problem.columns.labels()
    if dim not in (labels if isinstance(dim, str) else range(len(labels))):
        raise InputError(f"The inputs are 0 to {len(labels) - 1}, or {labels}, and {dim!r} is none of them.")
    return labels.index(dim) if isinstance(dim, str) else dim


def _label(axis: Axis, model: ConstrainedGP, dim: int, names: Sequence[str] | None) -> None:
    """Name an axis and its ticks as the user's table does. A `$` there is text, and no mathematics."""
    columns = model.problem.columns
    column, label = columns.type_of(dim), columns.labels(names)[dim]
    axis.set_label_text(label + " (days)" * (column.kind == "duration"), parse_math=False)
    if column.levels:
        codes = column.codes[: len(column.levels) : math.ceil(len(column.levels) / _TICKS)]
        texts = [column.text(code) for code in codes]
        turned = axis is axis.axes.xaxis and sum(map(len, texts)) > 20
        axis.set_ticks(
            codes, texts, parse_math=False, rotation=90 * turned, fontsize="x-small" if len(texts) > 10 else None
        )
    elif column.kind == "date":  # Matplotlib also counts days since 1970
        axis.set_major_locator(locator := dates.AutoDateLocator(maxticks=6, minticks=2))
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif axis is axis.axes.xaxis and _spans_decades(model, dim):
        axis.axes.set_xscale("log")


def _spans_decades(model: ConstrainedGP, dim: int) -> bool:
    """Whether most rows would crowd into the first fiftieth of an even axis."""
    low, high = model.domain[:, dim].tolist()
    return low > 0 and float(model.train_inputs[0][:, dim].median()) < high / 50


def _draw_curve(
    ax: Axes, model: ConstrainedGP, dim: int, line: Tensor, mode: Tensor, band: Tensor, coverage: float
) -> None:
    label = f"{coverage:.0%} band"
    if model.problem.columns.type_of(dim).levels:
        ax.vlines(as_array(line), *as_array(band), color="C0", alpha=0.3, linewidth=5, label=label)
        ax.plot(as_array(line), as_array(mode), "o", color="C0", markersize=4, label="MAP")
        return
    ax.fill_between(as_array(line), *as_array(band), color="C0", alpha=0.2, linewidth=0, label=label)
    ax.plot(as_array(line), as_array(mode), color="C0", linewidth=2, label="MAP")
    _mark_knots(ax, model, dim)


def _anchor(model: ConstrainedGP, at: Table | None) -> Tensor:
    X = model.train_inputs[0]
    if isinstance(at, Mapping):
        raise InputError("at takes a whole row, such as X[:1] or a DataFrame of one row, and not a dict.")
    if at is not None:
        return model.points(at).double().reshape(-1, X.shape[1])[0]
    anchor, categories = X.median(0).values, list(model.problem.columns.categories)
    anchor[categories] = X.mode(0).values[categories]
    return anchor


def _line(model: ConstrainedGP, dim: int, count: int = 200, span: tuple[Any, Any] | None = None) -> Tensor:
    columns, box = model.problem.columns, model.domain.clone()
    if (column := columns.type_of(dim)).levels:
        if span is not None:
            raise InputError(f"span is for numbers and dates, but {columns.labels()[dim]} has levels. Leave it out.")
        return box.new_tensor(column.codes[: len(column.levels)])
    for end, value in ({} if span is None else columns.stated_ends({dim: span})).items():
        box[end] = value
    low, high = box[:, dim]
    if not -math.inf < low < high < math.inf:
        raise InputError(f"span must be a finite (low, high) with low < high, not {span!r}.")
    steps = torch.linspace(0, 1, count, dtype=torch.float64, device=low.device)
    even = low * (high / low) ** steps if low > 0 and _spans_decades(model, dim) else low.lerp(high, steps)
    return torch.cat([even, model.basis.knots.get(dim, even[:0])]).clamp(low, high).unique()


def _with(anchor: Tensor, dim: int, values: Tensor) -> Tensor:
    points = anchor.repeat(*values.shape, 1)
    points[..., dim] = values
    return points


def _some_rows(model: ConstrainedGP) -> tuple[Tensor, Tensor, Tensor]:
    """Inputs, targets on the scale of the expected response, and on which side each is censored."""
    step = math.ceil(len(model.train_targets) / settings.PLOTTED_ROWS)
    family = model.problem.distribution(model.solution().noise, model.problem.rows.sizes_or_ones)
    sides = torch.zeros_like(model.train_targets) if model.problem.rows.sides is None else model.problem.rows.sides
    return model.train_inputs[0][::step], family.measured(model.train_targets)[::step], sides[::step]


def _mark_knots(ax: Axes, model: ConstrainedGP, dim: int) -> None:
    if dim in model.basis.knots:
        knots = as_array(model.basis.knots[dim])
        ax.plot(
            knots,
            np.full(len(knots), 0.02),
            "|",
            color="C3",
            markersize=9,
            transform=ax.get_xaxis_transform(),
            label="knots",
        )

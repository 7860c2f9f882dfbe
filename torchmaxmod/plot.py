"""Pictures of a fitted model. Each function returns its axes and never calls `show`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmaxmod._inputs import as_points, check_count
from torchmaxmod._types import Table
from torchmaxmod.basis.functions import main_effect
from torchmaxmod.errors import InputError
from torchmaxmod.inference.outcomes import quantiles
from torchmaxmod.maxmod.history import History
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.posterior import central_levels
from torchmaxmod.models.report import data_masses

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError('torchmaxmod.plot needs Matplotlib: pip install ".[plot]".') from error

__all__ = ["plot_effects", "plot_history", "plot_slice", "plot_surface"]

_DRAWS = 1024  # the default of `posterior`, so both share one set of draws
_MOST_POINTS = 2000


@torch.no_grad()
def plot_slice(
    model: ConstrainedGP,
    dim: int = 0,
    *,
    at: Table | None = None,
    coverage: float = 0.9,
    num_paths: int = 5,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The MAP along one input, with a credible band, some draws, the knots and the data.

    With several inputs each observation is moved onto the slice: it shows the MAP there plus its residual.

    Args:
        model: The model.
        dim: The input to vary.
        at: A point that fixes the other inputs; by default the data's median.
        coverage: Of the band.
        num_paths: How many draws to show.
        names: A name for each input.
        ax: Where to draw; by default a new figure.
    """
    check_count(num_paths, "num_paths", 0)
    label, anchor, line = _name(model, dim, names), _anchor(model, at), _line(model, dim)
    points = _with(anchor, dim, line)
    levels = points.new_tensor(central_levels(coverage))
    paths = model.sample(points, _DRAWS)
    band = _array(quantiles(paths, levels))
    ax = ax or pyplot.subplots(layout="constrained")[1]
    ax.fill_between(_array(line), *band, color="C0", alpha=0.2, linewidth=0, label=f"{coverage:.0%} band")
    for index, path in enumerate(paths[:num_paths]):
        ax.plot(_array(line), _array(path), color="C0", alpha=0.5, linewidth=0.6, label=None if index else "draws")
    ax.plot(_array(line), _array(model.predict(points)), color="C0", linewidth=2, label="MAP")
    X, y = _some_rows(model)
    moved = y - model.predict(X) + model.predict(_with(anchor, dim, X[:, dim]))
    data_label = "data" if X.shape[1] == 1 else "data, moved onto the slice"
    ax.scatter(_array(X[:, dim]), _array(moved), s=10, color="0.25", alpha=0.6, linewidths=0, label=data_label)
    _mark_knots(ax, model, dim)
    ax.set(xlabel=label, ylabel="y")
    ax.legend(fontsize="small")
    return ax


@torch.no_grad()
def plot_surface(
    model: ConstrainedGP,
    dims: tuple[int, int] = (0, 1),
    *,
    at: Table | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The MAP over two inputs as filled contours, with the grid of knots and the data's positions."""
    if len(dims) != 2 or dims[0] == dims[1]:
        raise InputError(f"dims must be two different inputs, not {dims}.")
    labels = [_name(model, dim, names) for dim in dims]
    across, up = torch.meshgrid(_line(model, dims[0], 80), _line(model, dims[1], 80), indexing="xy")
    points = _with(_anchor(model, at), dims[0], across)
    points[..., dims[1]] = up
    ax = ax or pyplot.subplots(layout="constrained")[1]
    ax.figure.colorbar(ax.contourf(_array(across), _array(up), _array(model.predict(points)), 16), ax=ax, label="MAP")
    for dim, rule in zip(dims, (ax.axvline, ax.axhline), strict=True):
        for knot in model.basis.knots[dim].tolist() if dim in model.basis.knots else ():
            rule(knot, color="white", alpha=0.6, linewidth=0.6)
    X = _array(_some_rows(model)[0])
    ax.scatter(X[:, dims[0]], X[:, dims[1]], s=10, color="black", edgecolors="white", linewidths=0.4)
    ax.set(xlabel=labels[0], ylabel=labels[1])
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
    basis = _checked(model).basis
    labels, count = [_name(model, dim, names) for dim in basis.active_dims], len(basis.active_dims)
    if not count or (axes is not None and len(axes) < count):
        raise InputError(f"plot_effects needs an active input, and axes for each; the model has {count}.")
    levels, draws = model.domain.new_tensor(central_levels(coverage)), model.draws(_DRAWS, 0).coefficients
    if axes is None:
        columns = math.ceil(count / math.ceil(count / max(4, math.isqrt(count))))
        rows = math.ceil(count / columns)
        grid = pyplot.subplots(
            rows, columns, sharey=True, squeeze=False, layout="constrained", figsize=(2.6 * columns + 0.5, 2.4 * rows)
        )[1]
        axes = list(grid.flat)
        for spare in axes[count:]:
            spare.remove()
        for first in grid[:, 0]:
            first.set_ylabel("y, other inputs averaged")
    masses = data_masses(model.problem, basis)
    solution, link = model.solution(), model.problem.link
    curves = torch.cat([solution.mode.coefficients[None], draws])
    for ax, label, (dim, axis) in zip(axes, labels, basis.axes.items(), strict=False):
        line = _line(model, dim)
        effects = axis.resample(main_effect(basis, curves, dim, masses), 1, line)
        effects = link.inverse(solution.system.loc + solution.system.scale * effects)
        ax.fill_between(
            _array(line),
            *_array(quantiles(effects[1:], levels)),
            color="C0",
            alpha=0.2,
            linewidth=0,
            label=f"{coverage:.0%} band",
        )
        ax.plot(_array(line), _array(effects[0]), color="C0", label="MAP")
        _mark_knots(ax, model, dim)
        ax.set_xlabel(label)
    axes[0].legend(fontsize="x-small")
    return list(axes[:count])


def plot_history(history: History, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """The criterion, the log evidence and the number of knots in each round, on three axes."""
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
        new = [f"x{move.dim}" if move.kind == "activate" else "merge" for move in record.moves if move.kind != "insert"]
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


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _checked(model: Any) -> ConstrainedGP:
    if not isinstance(model, ConstrainedGP):
        raise InputError(f"Pass a ConstrainedGP, not a {type(model).__name__}. A regressor's is its `model_`.")
    return model


def _name(model: ConstrainedGP, dim: int, names: Sequence[str] | None) -> str:
    labels = _checked(model).problem.columns.labels(names)
    if dim not in range(len(labels)):
        raise InputError(f"The inputs are 0 to {len(labels) - 1}, and {dim!r} is none of them. Pass a number.")
    return labels[dim]


def _anchor(model: ConstrainedGP, at: Table | None) -> Tensor:
    X = model.train_inputs[0]
    return X.median(0).values if at is None else as_points(at, X.shape[1], X.device).double().reshape(-1, X.shape[1])[0]


def _line(model: ConstrainedGP, dim: int, count: int = 200) -> Tensor:
    low, high = model.domain[:, dim].tolist()
    even = torch.linspace(low, high, count, dtype=torch.float64, device=model.domain.device)
    return torch.cat([even, model.basis.knots.get(dim, even[:0])]).unique()


def _with(anchor: Tensor, dim: int, values: Tensor) -> Tensor:
    points = anchor.repeat(*values.shape, 1)
    points[..., dim] = values
    return points


def _some_rows(model: ConstrainedGP) -> tuple[Tensor, Tensor]:
    step = math.ceil(len(model.train_targets) / _MOST_POINTS)
    return model.train_inputs[0][::step], model.train_targets[::step]


def _mark_knots(ax: Axes, model: ConstrainedGP, dim: int) -> None:
    if dim in model.basis.knots:
        knots = _array(model.basis.knots[dim])
        ax.plot(
            knots,
            np.full(len(knots), 0.02),
            "|",
            color="C3",
            markersize=9,
            transform=ax.get_xaxis_transform(),
            label="knots",
        )

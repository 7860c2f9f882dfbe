"""The points that a model is asked about, and what it says if they lie outside its domain."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmaxmod.common.cache import Cache
from torchmaxmod.common.types import Table
from torchmaxmod.errors import ExtrapolationWarning, InputError
from torchmaxmod.models.answers import Answers
from torchmaxmod.paths.paths import Paths
from torchmaxmod.problem.problem import Problem

EXTRAPOLATIONS = ("trend", "flat", "linear", "raise")


class Query(NamedTuple):
    """Checked points, and the model's present answers.

    Attributes:
        X: In long form.
        answers: The model's.
        is_ordinary: Whether all points are so, as in `Paths`.
        dtype: The float type that was asked in.
        run_start: As in `Paths`.
    """

    X: Tensor
    answers: Answers
    is_ordinary: bool
    dtype: torch.dtype
    run_start: tuple[int, float] | None

    @classmethod
    def of(
        cls,
        X: Table,
        problem: Problem,
        extrapolation: str,
        cache: Cache,
        sources: Sequence[Any],
        answers_in: Callable[[dict[str, Answers]], Answers],
    ) -> "Query":
        """For points inside the domain, all checks of them and of the `sources` of the answers take one wait."""
        points, dtype, run_start = _in_long_form(X, problem, checked=False)
        plain, (low, high) = points.detach(), problem.domain.unbind()
        kept, (is_inside,) = cache.entries_and(sources, [((plain >= low) & (plain <= high)).all()])
        if not is_inside:  # Nor is NaN.
            if extrapolation == "raise" or not plain.isfinite().all():
                points = checked_points(X, problem, extrapolation)
            if extrapolation == "flat" and problem.is_far_outside(plain).any():
                warn_of_flat_ends(plain, problem)
        return cls(points, answers_in(kept), is_inside, dtype, run_start)

    def suited(self, paths: Paths) -> Paths:
        paths = paths if self.run_start is None else dataclasses.replace(paths, run_start=self.run_start)
        return paths.ordinary if self.is_ordinary else paths


def checked_points(X: Table, problem: Problem, extrapolation: str) -> Tensor:
    """As `ConstrainedGP.points`."""
    points = _in_long_form(X, problem, checked=True)[0]
    if extrapolation == "raise":
        refuse_outside(points, problem.domain)
    return points


def _in_long_form(X: Table, problem: Problem, checked: bool) -> tuple[Tensor, torch.dtype, tuple[int, float] | None]:
    """The points, with the `dtype` and the `run_start` of a `Query`."""
    axis, columns, device = problem.output_axis, problem.columns, problem.domain.device
    if axis is None or axis.is_long(X, columns):
        points = columns.points(X, device, checked)
        return points, points.dtype, None
    runs = axis.columns.points(X, device, checked)
    return columns.points(axis.expanded(runs), device, checked), runs.dtype, (axis.dim, axis.first)


def refuse_outside(X: Tensor, domain: Tensor) -> None:
    box = domain.to(X.dtype)
    if len(outside := ((box[0] > X) | (box[1] < X)).nonzero()):
        *row, dim = outside[0].tolist()
        raise InputError(
            f"X{row} is outside the domain: input {dim} must lie in [{box[0, dim]:g}, {box[1, dim]:g}]. "
            'Pass a wider domain, or extrapolation="trend".'
        )


def warn_of_flat_ends(X: Tensor, problem: Problem) -> None:
    """For points of which some lie far outside."""
    *row, dim = problem.is_far_outside(X).nonzero()[0].tolist()
    columns, (low, high) = problem.columns, problem.domain[:, dim].tolist()
    label, text = columns.labels()[dim], columns.type_of(dim).text
    value, key = text(float(X[(*row, dim)])), label if columns.names else dim
    other = "" if problem.has_own_constraints else ", or set model.extrapolation = 'trend'"
    message = (
        f"{label} is {value} in a row of X, but the domain runs from {text(low)} to {text(high)}. Past it the "
        "model gives the value at the edge, with a band that is too narrow. Fit with "
        f"domain={{{key!r}: (low, high)}} to cover such rows{other}."
    )
    warnings.warn(message, ExtrapolationWarning, stacklevel=5)

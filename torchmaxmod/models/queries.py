"""The points that a model is asked about, and what it says if they lie outside its domain."""

import warnings
from typing import NamedTuple

from torch import Tensor

from torchmaxmod.errors import ExtrapolationWarning, InputError
from torchmaxmod.models.answers import Answers
from torchmaxmod.paths.paths import Paths
from torchmaxmod.problem.problem import Problem

EXTRAPOLATIONS = ("trend", "flat", "linear", "raise")


class Query(NamedTuple):
    """Checked points, the model's present answers, and whether all points are ordinary as in `Paths`."""

    X: Tensor
    answers: Answers
    is_ordinary: bool

    def suited(self, paths: Paths) -> Paths:
        return paths.ordinary if self.is_ordinary else paths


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
    warnings.warn(message, ExtrapolationWarning, stacklevel=4)

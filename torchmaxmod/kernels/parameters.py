"""The parameters of the default kernel, and their priors.

The few rows of an optimisation cannot settle so many. There the `"curved"` form has firmer priors, and the `"plain"`
form is a product of RBFs with only the lengthscales to learn.
"""

import functools
import math
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

NUGGET = 1e-8  # the least roughness: it keeps constraint rows far enough from dependent for an active-set solver
STEP = 1e-4  # of a finite difference, in the raw parameters
PLAIN_WIDTH = math.sqrt(3)  # of the prior on the plain form's log lengthscales
# A monotone effect rises only once, so the log of its lengthscale is expected to be this much higher. Otherwise a few
# rows may pass for wiggles along it, which the shape then irons out.
MONOTONE_LENGTH = 1.5


class Parameter(NamedTuple):
    """A raw parameter's range, the centre and width of its prior, and its value before any training."""

    low: float
    high: float
    centre: float
    width: float
    first: float


# One value for each input. All are logarithms, but for the logits of the rank and the trend.
PARAMETERS = {
    "variance": Parameter(-20.0, 7.0, 0.0, 1.0, 0.0),  # its centre and first value are divided among the inputs
    "length": Parameter(-7.0, 3.5, 0.0, 0.5, 0.0),
    "warp": Parameter(-7.0, 7.0, 0.0, 0.7, 0.0),  # which end of the input varies faster
    "rank": Parameter(-12.0, 12.0, 0.0, 1.5, 0.0),  # the share of ranks in its distances, as against values
    "trend": Parameter(-40.0, 12.0, 0.0, 1.5, -40.0),  # the share of a straight line in its effect
    "blend": Parameter(-14.0, 0.0, -1.0, 1.5, 0.0),  # the share of Matérn 5/2, as against RBF; one for all inputs
    "rough": Parameter(math.log(NUGGET), 3.0, -17.0, 1.7, math.log(NUGGET)),  # variance of each knot alone, for steps
    "coupling": Parameter(-7.0, 12.0, -1.0, 1.0, -1.0),
}
# For a function that is known to bend: long lengthscales and trends would take an effect seen twice for a line.
CURVED = {"length": (-0.7, 0.3), "warp": (0.0, 0.2), "trend": (-3.0, 0.5), "rough": (-18.0, 0.3)}  # centres and widths
FORMS = {  # state dicts hold a form by its place here
    "full": PARAMETERS,
    "curved": PARAMETERS | {name: PARAMETERS[name]._replace(centre=c, width=w) for name, (c, w) in CURVED.items()},
    "plain": PARAMETERS,
    "noisy": PARAMETERS,  # the full form, with the prior on the noise that the two above have
}
VARIANCE, LENGTH, WARP, RANK, TREND, BLEND, ROUGH, COUPLING = range(len(PARAMETERS))


def column(field: str, like: Tensor, form: str = "full") -> Tensor:
    """One field of all parameters, for the inputs of `like`: `parameters x D`."""
    return like.new_tensor(_values(field, like.shape[-1], form))[:, None].expand(-1, like.shape[-1])


@functools.cache
def _values(field: str, count: int, form: str) -> tuple[float, ...]:
    values = [getattr(parameter, field) for parameter in FORMS[form].values()]
    values[VARIANCE] -= math.log(count) * (field in ("centre", "first"))
    if field == "centre" and form == "full":
        # A function's complexity is shared among its inputs, so the fewer they are, the shorter each lengthscale
        # (Hvarfner, Hellsten and Nardi, 2024). From two inputs on, their variances see to that.
        values[LENGTH] += math.log(min(count / 2, 1)) / 2
    return tuple(values)


def plain_length(count: int) -> float:
    """The likeliest log lengthscale of the plain form on `count` inputs, by Hvarfner, Hellsten and Nardi (2024)."""
    return math.sqrt(2) + math.log(count) / 2 - PLAIN_WIDTH**2


def prior_scores(raw: Tensor, form: str, monotone: Collection[int] = ()) -> Tensor:
    """Standard normal under the weak priors. The asinh gives heavy tails, so clear data win."""
    if form == "plain":
        longer = raw.new_tensor([MONOTONE_LENGTH * (dim in monotone) for dim in range(raw.shape[1])])
        lengths = (raw[LENGTH] - plain_length(raw.shape[1]) - longer) / PLAIN_WIDTH
        return torch.cat([raw[:LENGTH], lengths[None], 0 * raw[LENGTH + 1 :]])
    scores = (raw - column("centre", raw, form)) / column("width", raw, form)
    # It is no surprise if an input barely matters, and not much of one if it varies quickly.
    lenient = torch.nn.functional.leaky_relu(scores[: LENGTH + 1], 0.4)
    return 2 * torch.asinh(torch.cat([lenient, scores[LENGTH + 1 :]]) / 2)

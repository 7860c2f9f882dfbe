"""Lines along the inputs that a fit has dropped. The rows have shown those to be weak, and not to be absent."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common import settings
from torchmaxmod.common.scatter import scattered
from torchmaxmod.constraints.shapes import built_in
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.gaussian import Gaussian
from torchmaxmod.gp.left_out import left_out
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.kernels.parameters import LENGTH, PARAMETERS, ROUGH, TREND, VARIANCE, WARP
from torchmaxmod.problem.problem import Problem
from torchmaxmod.shaping.split import split_shape

MOST_LINES = 64  # Of more inputs, those that the errors depend on most get one.
TRIED_VARIANCES = 64
STRAIGHT = 3.0  # At these log odds an effect is all but a line, unless a shape such as a period forbids that.


class Lines:
    """For a fit to `problem` on `basis`, whose posterior without constraints is `fitted`.

    All lines have one prior variance. Many idle inputs thus show each other to be idle, while one alone is about as
    uncertain as under least squares.

    Attributes:
        dims: The inputs that get a line.
    """

    def __init__(self, problem: Problem, basis: HatBasis, fitted: Gaussian) -> None:
        some = fitted.data.every(math.ceil(fitted.data.count / max(settings.JUDGED_ROWS, basis.size)))
        merged = some.values_only.merged
        errors = Data(merged.X, left_out(fitted, None, some, some.count).residuals, merged.weights)
        self._problem, self._errors, columns = problem, errors, problem.columns
        dropped = [dim for dim in range(columns.count) if dim not in basis.active_dims]
        dims = [dim for dim in dropped if len(columns.categories.get(dim, ())) <= settings.PILOT_KNOTS]
        varies = (errors.X[:1] != errors.X).any(0).tolist()
        scores = _scores(errors).tolist()
        dims = sorted((dim for dim in dims if varies[dim]), key=lambda dim: -abs(scores[dim]))
        self._scores = errors.y.new_tensor([scores[dim] for dim in dims])
        # A map along fibres is made for its own inputs, so beside one only the inputs without a shape can join.
        free = [dim for dim in dims if not any(shape.covers(dim) for shape in built_in(problem.constraints))]
        self.dims = next(
            (some for some in (dims[:MOST_LINES], free[:MOST_LINES]) if self._keeps_the_map(basis, some)), []
        )

    def added_to(self, basis: HatBasis) -> HatBasis:
        """`basis` with a block for each line, or for the levels of a category."""
        return self._problem.completed(self._joined(basis, self.dims)) if self.dims else basis

    def _joined(self, basis: HatBasis, dims: Sequence[int]) -> HatBasis:
        axes = basis.axes | {dim: Axis(self._problem.domain[:, dim]) for dim in dims}
        return HatBasis.on([*basis.blocks, *zip(dims)], axes, basis.gridless)

    def _keeps_the_map(self, basis: HatBasis, dims: Sequence[int]) -> bool:
        shape = self._problem.link.carried(self._problem.constraints)
        before, after = (split_shape(each, shape) for each in (basis, self._joined(basis, dims)))
        return (len(before.mapped), before.fibre) == (len(after.mapped), after.fibre)

    def with_priors(self, pilots: Sequence[Pilot]) -> list[Pilot]:
        """Each of some equally likely `pilots` with a variance for the lines, from its posterior."""
        if not self.dims:
            return list(pilots)
        errors, like = self._errors, self._errors.y
        unknown = (errors.weights @ like.square() / errors.total_weight / self._problem.count).clamp_min(1e-300)
        logs = torch.linspace(PARAMETERS["variance"].low, 0, TRIED_VARIANCES, dtype=like.dtype, device=like.device)
        growth = 1 + logs.exp() / unknown
        # The prior is flat in the lines' sd, up to that of y.
        log_odds = (logs - len(self._scores) * growth.log() - self._scores.square().sum() / growth) / 2
        levels = scattered(torch.arange(len(pilots), device=like.device)).add(1 / 2).remainder(1)
        picked = logs[torch.searchsorted(log_odds.softmax(0).cumsum(0)[:-1], levels)].tolist()
        return [self._with_variance(pilot, log) for pilot, log in zip(pilots, picked, strict=True)]

    def _with_variance(self, pilot: Pilot, log_variance: float) -> Pilot:
        kernel, values = pilot.kernel, {TREND: STRAIGHT, LENGTH: 0.0, WARP: 0.0, ROUGH: PARAMETERS["rough"].low}
        for parameter, value in (values | {VARIANCE: log_variance}).items():
            kernel = kernel.changed(parameter, self.dims, value)
        return dataclasses.replace(pilot, kernel=kernel)


def _scores(errors: Data) -> Tensor:
    """For each input, how clearly the errors rise along it, as a standard normal score."""
    roots, shares = errors.weights.sqrt(), errors.weights / errors.total_weight
    lines, y = (errors.X - shares @ errors.X) * roots[:, None], (errors.y - shares @ errors.y) * roots
    return (y @ lines / (y.square() @ lines.square()).sqrt()).nan_to_num(0.0)

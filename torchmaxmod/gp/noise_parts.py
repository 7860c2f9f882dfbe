"""On which scale a fit errs, if the search has put a logarithm beneath noise that is added to the response.

That the effects multiply is then only a good guess. Rows cannot tell a mean far below their noise from zero, which no
logarithm reaches. And what passes for noise is in proportion to the mean only as far as the noise is.
"""

from typing import NamedTuple

import torch

from torchmaxmod.constraints.landmarks import Through
from torchmaxmod.gp.solution import Solution

TRIED_MIXES = 40  # Each has half the last one's share of added noise, so together they span twelve decades.


class NoiseParts(NamedTuple):
    """The noise's variance is about `added + relative · mean²`."""

    added: float
    relative: float


def noise_parts(solution: Solution) -> NoiseParts | None:
    """`None` if there is no such link, or if an offset could break the shape."""
    problem = solution.problem
    is_chosen = problem.chooses_family and problem.stated_link is None and problem.link != problem.own_link
    if not is_chosen or problem.has_own_constraints or any(isinstance(shape, Through) for shape in problem.constraints):
        return None
    X = problem.typical_X
    variances = solution.noise * problem.noise.variances(X)
    squares = problem.link.inverse(solution.system.loc + problem.scale * solution.values(X)).square()
    typical = squares.mean().clamp_min(1e-300)
    mixes = 0.5 ** torch.arange(TRIED_MIXES, device=X.device).to(squares)[:, None]
    # The parts add up to the mean noise. At a free level, a few noisy rows of tiny mean would make all others noisy.
    tried = variances.mean() * (mixes + (1 - mixes) * squares / typical)
    mix = mixes[(variances / tried + tried.log()).mean(1).argmin()]  # The likeliest for errors of those variances.
    return NoiseParts(float(mix * variances.mean()), float((1 - mix) * variances.mean() / typical))

"""Whether the data contradict the shape."""

import re

import torch

from torchmaxmod.inference.solution import Solution

CLEAR = 25  # a χ² of five sds, on top of two for each binding row
LARGE = 0.05  # as a share of var(y), a loss that always matters
NOTABLE = 0.002  # and one that matters if it also exceeds the noise


def contradiction(solution: Solution) -> str | None:
    """A message if the constraints move the fit both significantly and by much."""
    gaussian, system, mode = solution.gaussian, solution.system, solution.mode
    if not (mode.multipliers > 0).any():
        return None
    free, data = gaussian.misfit(gaussian.mean), gaussian.data
    lost, noise = gaussian.misfit(mode.coefficients) - free, gaussian.noise
    if solution.learnt_noise:  # which a fit has raised to hide the very misfit in question
        noise = torch.minimum(noise, (free.clamp_min(0) + noise) / (gaussian.residual_freedom() + 1))
    if mode.shares[0].sum() * gaussian.noise < (CLEAR + 2 * (mode.multipliers > 0).sum()) * noise:
        return None
    large = lost / data.count > noise
    lost = lost / data.total_weight / system.spread**2
    if lost < (NOTABLE if large else LARGE):
        return None
    blame: dict[str, float] = {}
    for (family, _), share in zip(mode.keys, mode.shares[0].tolist(), strict=True):
        label = system.families[family].label
        blame[label] = blame.get(label, 0.0) + share
    culprits = " and ".join(label for label, share in blame.items() if share >= 0.2 * max(blame.values()))
    if solution.problem.columns.names:
        labels = solution.problem.columns.labels()
        culprits = re.sub(r"input (\d+)", lambda found: f"{found[0]} ({labels[int(found[1])]!r})", culprits)
    return (
        f"The data contradict {culprits}: holding it costs {min(float(lost), 1):.1%} of the variance of y. "
        "The fit keeps the shape. Check the constraint's direction, its input and its units."
    )

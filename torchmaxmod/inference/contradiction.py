"""Whether the data contradict the shape."""

from torchmaxmod.inference.solution import Solution


def contradiction(solution: Solution) -> str | None:
    """A message if the constraints move the fit both significantly and by much."""
    gaussian, system, mode = solution.gaussian, solution.system, solution.mode
    cost = mode.shares[0].sum()
    if cost < 25 + 2 * (mode.multipliers > 0).sum():
        return None
    weight = gaussian.data.total_weight
    lost = (gaussian.misfit(mode.coefficients) - gaussian.misfit(gaussian.mean)) / weight / system.spread**2
    if lost < 0.05:
        return None
    blame: dict[str, float] = {}
    for (family, _), share in zip(mode.keys, mode.shares[0].tolist(), strict=True):
        label = system.families[family].label
        blame[label] = blame.get(label, 0.0) + share
    culprits = " and ".join(label for label, share in blame.items() if share >= 0.2 * max(blame.values()))
    return (
        f"The data contradict {culprits}: holding it costs {min(float(lost), 1):.0%} of the variance of y. "
        "The fit keeps the shape. Check the constraint's direction, its input and its units."
    )

"""What a model says about itself: its summary, and how well it meets its constraints."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.subdivision import hats
from torchmaxmod.constraints.system import RowSystem
from torchmaxmod.errors import InputError
from torchmaxmod.inference.gaussian import Gaussian
from torchmaxmod.inference.mode import Mode
from torchmaxmod.models.hat_gp import HatGP


@dataclass(frozen=True)
class ConstraintReport:
    """The result of `check_constraints`; true if all constraints hold.

    Attributes:
        violations: For each constraint, the most by which the MAP breaks it, in the units of y.
        tolerance: What counts as rounding: `1e-8` standard deviations of y.
    """

    violations: dict[str, float]
    tolerance: float

    def __bool__(self) -> bool:
        return all(violation <= self.tolerance for violation in self.violations.values())


def check_constraints(model: HatGP, coefficients: Tensor) -> ConstraintReport:
    """Check standardised `coefficients` against each constraint on its own."""
    violations = {}
    for constraint in model.shape_constraints:
        system = RowSystem(model.basis, [constraint], coefficients.device, float(model._loc), float(model._scale))
        violations[repr(constraint)] = float(system.violation(coefficients[None]) * model._scale)
    return ConstraintReport(violations, 1e-8 * model._spread)


def contradiction(gaussian: Gaussian, system: RowSystem, mode: Mode) -> str | None:
    """A message if the constraints move the fit both significantly and by much."""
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


def data_masses(model: HatGP) -> dict[int, Tensor]:
    """For each active input, the share of the training rows at each knot."""
    X = model.train_inputs[0].detach()
    return {dim: hats(knots, X[:: 1 + len(X) // 20_000, dim]).mean(0) for dim, knots in model.basis.knots.items()}


def main_effect(basis: HatBasis, coefficients: Tensor, dim: int, masses: dict[int, Tensor]) -> Tensor:
    """The mean of the function over the other inputs, each on its own, at the knots of `dim`: `... x k`."""
    total = coefficients.new_zeros(*coefficients.shape[:-1], len(basis.knots[dim]))
    for block, grid in zip(basis.blocks, basis.grids(coefficients), strict=True):
        grid = (
            grid.movedim(block.index(dim) - len(block), -len(block))
            if dim in block
            else grid.unsqueeze(-len(block) - 1)
        )
        for other in reversed(block):
            grid = grid if other == dim else grid @ masses[other]
        total = total + grid
    return total


def input_names(model: HatGP, names: Sequence[str] | None) -> list[str]:
    """A label for each input."""
    count, names = model.domain.shape[1], model._names if names is None else names
    if names is not None and len(names) != count:
        raise InputError(f"names has {len(names)} entries. Pass one for each of the {count} inputs.")
    return [f"x{dim}" for dim in range(count)] if names is None else list(map(str, names))


def summary(model: HatGP, gaussian: Gaussian, coefficients: Tensor, noise: float, names: Sequence[str] | None) -> str:
    """A few lines on the data, the knots and the fit."""
    basis, data, scale, labels = model.basis, gaussian.data, float(model._scale), input_names(model, names)
    error = float(gaussian.misfit(coefficients).clamp_min(0) / data.total_weight) ** 0.5 * scale
    report, width = check_constraints(model, coefficients), max(5, *map(len, labels))
    lines = [
        f"{type(model).__name__}: {data.count:,} rows, {len(basis.active_dims)} of {len(labels)} inputs active, "
        f"{basis.size:,} knots in {len(basis.blocks)} block{'s' * (len(basis.blocks) > 1)}",
        f"constraints: {', '.join(report.violations) or 'none'}{' (all hold)' * bool(report.violations and report)}",
        f"noise sd {noise**0.5:.3g}, training RMSE {error:.3g}, sd of y {model._spread:.3g}",
        f"{'input':<{width}}  block  knots  main effect (sd)  range",
    ]
    masses = data_masses(model)
    for dim, knots in basis.knots.items():
        effect = main_effect(basis, coefficients, dim, masses)
        variance = (effect - effect @ masses[dim]).square() @ masses[dim]
        sizes = f"{basis.block_of(dim):>5}  {len(knots):>5}  {float(variance) ** 0.5 * scale:>16.3g}"
        lines.append(f"{labels[dim]:<{width}}  {sizes}  {knots[0]:g} to {knots[-1]:g}")
    return "\n".join(lines)

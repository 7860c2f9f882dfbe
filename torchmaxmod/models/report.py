"""What a model says about itself: its summary, and how well it meets its constraints."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchmaxmod.basis.functions import main_effect
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.inference.solution import Solution
from torchmaxmod.problem.problem import Problem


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


def check_constraints(problem: Problem, basis: HatBasis, coefficients: Tensor) -> ConstraintReport:
    """Check standardised `coefficients` against each constraint on its own."""
    violations = {
        repr(constraint): float(problem.system(basis, (constraint,)).violation(coefficients[None])) * problem.scale
        for constraint in problem.constraints
    }
    return ConstraintReport(violations, 1e-8 * problem.spread)


def data_masses(problem: Problem, basis: HatBasis) -> dict[int, Tensor]:
    """For each active input, the share of the training rows at each knot."""
    X = problem.rows.X.detach()
    return {dim: axis.features(X[:: 1 + len(X) // 20_000, dim]).mean(0) for dim, axis in basis.axes.items()}


def summary(title: str, solution: Solution, names: Sequence[str] | None) -> str:
    """A few lines on the data, the knots and the fit."""
    problem, basis, gaussian, coefficients = (
        solution.problem,
        solution.basis,
        solution.gaussian,
        solution.mode.coefficients,
    )
    data, scale, noise, labels = gaussian.data, problem.scale, float(solution.noise), problem.columns.labels(names)
    error = float(gaussian.misfit(coefficients).clamp_min(0) / data.total_weight) ** 0.5 * scale
    report, width = check_constraints(problem, basis, coefficients), max(5, *map(len, labels))
    lines = [
        f"{title}: {data.count:,} rows, {len(basis.active_dims)} of {len(labels)} inputs active, "
        f"{basis.size:,} knots in {len(basis.blocks)} block{'s' * (len(basis.blocks) > 1)}",
        f"constraints: {', '.join(report.violations) or 'none'}{' (all hold)' * bool(report.violations and report)}",
        f"noise sd {noise**0.5:.3g}, training RMSE {error:.3g}, sd of y {problem.spread:.3g}",
        f"{'input':<{width}}  block  knots  main effect (sd)  range",
    ]
    masses = data_masses(problem, basis)
    for dim, knots in basis.knots.items():
        effect = main_effect(basis, coefficients, dim, masses)
        variance = (effect - effect @ masses[dim]).square() @ masses[dim]
        sizes = f"{basis.block_of(dim):>5}  {len(knots):>5}  {float(variance) ** 0.5 * scale:>16.3g}"
        lines.append(f"{labels[dim]:<{width}}  {sizes}  {knots[0]:g} to {knots[-1]:g}")
    return "\n".join(lines)

"""What a model says about itself: its summary, and how well it meets its constraints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.basis.curves import CurveBlock
from torchmaxmod.basis.functions import effect_at
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common import settings
from torchmaxmod.common.numerics import PROBES
from torchmaxmod.constraints.shapes import Bounded, value_limits
from torchmaxmod.families.empirical import Form
from torchmaxmod.families.lognormal import Lognormal
from torchmaxmod.families.normal import Normal
from torchmaxmod.gp.leave_one_out import LeaveOneOut
from torchmaxmod.gp.shared import SharedData
from torchmaxmod.gp.solution import Solution
from torchmaxmod.maxmod.noise import clearly_uneven
from torchmaxmod.maxmod.scans.forms import log_likelihood
from torchmaxmod.models.sensitivity import indices
from torchmaxmod.problem.column_type import Column
from torchmaxmod.problem.problem import Problem
from torchmaxmod.shaping.construction import polygon_maps

SHOWN_LEVELS = 6
LOPSIDED = 1.3  # One tail is clearly longer than the other from this ratio on.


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


def check_constraints(solution: Solution) -> ConstraintReport:
    """Check the MAP against each constraint on its own."""
    problem, shift = solution.problem, float(solution.problem.shift(solution.noise))
    turns = solution.system.turns
    basis, coefficients, mapped = solution.basis, solution.mode.coefficients[None], solution.mapped
    X, violations = problem.typical_X[:: 1 + len(problem.typical_X) // PROBES], {}
    if mapped is not None and mapped.fibres is not None:  # Each row has a fibre of its own, and those of some stand in.
        basis = HatBasis.on(mapped.split.fibre.blocks, mapped.split.fibre.axes)
        control = mapped.fibres.shaped(coefficients.mT, X)[:, 0]
        coefficients = basis.along_axes(polygon_maps(basis, 2), control)
    for constraint in problem.constraints:
        if mapped is not None and isinstance(constraint, Bounded):
            values = solution.system.loc + problem.scale * solution.values(X)
            limits = value_limits(problem.link.carried((constraint,)))
            violations[repr(constraint)] = float((values - values.clamp(*limits)).abs().max())
        else:
            system = problem.system(basis, (constraint,), shift).varied(False, turns)
            violations[repr(constraint)] = float(system.violation(coefficients).max()) * problem.scale
    return ConstraintReport(violations, 1e-8 * problem.spread)


def summary(title: str, solution: Solution, names: Sequence[str] | None, left_out: LeaveOneOut | None) -> str:
    """A few lines on the data, the knots and the fit."""
    problem, basis, gaussian, coefficients = (
        solution.problem,
        solution.basis,
        solution.gaussian,
        solution.mode.coefficients,
    )
    data, scale, noise, labels = gaussian.data, problem.scale, float(solution.noise), problem.columns.labels(names)
    if isinstance(data, SharedData) or (solution.mapped is not None and problem.group is None):
        some = data.about(settings.JUDGED_ROWS)
        misfit = some.weights @ (some.y - solution.values(some.X)).square() * data.total_weight / some.total_weight
    elif problem.rows.gradients is not None:
        misfit = data.weights @ (data.y - data.observed(basis, coefficients)).square()
    else:
        misfit = gaussian.misfit(coefficients)
    error = float(misfit.clamp_min(0) / data.total_weight) ** 0.5 * scale
    stated = ", ".join(repr(solution.problem.columns.named(c)) for c in solution.problem.constraints)
    report, width = check_constraints(solution), max(5, *map(len, labels))
    homes = max([5, *(len(",".join(map(str, blocks))) for blocks in basis.homes.values())])
    quality = f"noise sd {noise**0.5:.3g}, training RMSE {error:.3g}, sd of y {problem.spread:.3g}"
    if solution.laplace is not None:
        quality = f"scale of the noise {noise**0.5:.3g}" if problem.family.is_additive else f"dispersion {noise:.3g}"
    if problem.parameters:
        quality += f", {problem.family.parameter_name} " + ", ".join(f"{value:.3g}" for value in problem.parameters)
    if problem.rows.sides is not None:
        quality += f", {float(problem.rows.sides.abs().mean()):.0%} of rows censored"
    scale_note = f", figures on the {problem.link.name} scale" * (problem.link.name != "identity")
    if problem.link != problem.own_link:
        scale_note = f" with the {problem.link.name} link" + ", effects on its scale" * (
            problem.link.name != "identity"
        )
    lines = [
        f"{title}: {data.count:,} rows, {len(basis.active_dims)} of {len(labels)} inputs active, "
        f"{sum(basis.sizes):,} knots in {len(basis.blocks)} block{'s' * (len(basis.blocks) > 1)}"
        + ", beside one that joins inputs without a grid"
        * bool(basis.without_levels.gridless),
        f"constraints: {stated or 'none'}{' (all hold)' * bool(report.violations and report)}",
        f"family {problem.family.name}{scale_note}: {quality}",
        str(left_out or "leave-one-out: not worked out for sharded rows"),
        f"{'input':<{width}}  {'block':>{homes}}  knots  between  main effect (sd)  Sobol first  total  range",
    ]
    X, shares = problem.typical_X, indices(solution).mT.tolist()
    for dim, on_grids in basis.axes.items():
        axis = max([on_grids, *(block.axes[dim] for block in basis.gridless if dim in block.axes)], key=len)
        knots = axis.knots
        effect, masses = effect_at(basis, coefficients, dim, knots, X), axis.features(X[:, dim]).mean(0)
        variance = (effect - effect @ masses).square() @ masses
        blocks, between = (
            ",".join(map(str, basis.homes[dim])),
            "cubic" if axis.smooth else "none" if dim in problem.columns.categories else "linear",
        )
        sizes = f"{blocks:>{homes}}  {len(knots):>5}  {between:>7}  {float(variance) ** 0.5 * scale:>16.3g}"
        sobol = "{:>11.3f}  {:>5.3f}".format(*shares[dim]) if dim < len(shares) else " " * 18
        lines.append(f"{labels[dim]:<{width}}  {sizes}  {sobol}  {_extent(problem.columns.type_of(dim), knots)}")
    if (levels := basis.levels) is not None:
        lines.append(
            f"Each of the {levels.size - 1:,} levels of {labels[levels.dim]} shifts the function. The shifts have an "
            f"sd of {levels.sd * scale:.3g}, and a total Sobol index of {shares[levels.dim][1]:.3f}."
        )
    for block in basis.without_levels.gridless:
        if isinstance(block, CurveBlock):
            lines.append(f"The rows are runs along {labels[block.axis]}, each a mix of {len(block.terms)} curves.")
            continue
        kind = f"{len(block.parts[2])} ridge functions" if block.kind == "ridges" else f"{block.size:,} kernel features"
        lines.append(f"Without a grid, {', '.join(labels[dim] for dim in block.dims)} interact through {kind}.")
    if solution.fibres is not None and problem.constraints:
        along = " and ".join(labels[dim] for dim in solution.fibres.dims)
        lines.append(f"The shape is given to the function along {along}, at each value of the other inputs.")
    lines += _on_dependence(solution, labels) + _on_the_noise(solution, labels)
    if left_out is not None and _suits_logarithm(problem, left_out):
        lines.append('The errors grow in proportion to y. Try family="auto", or family="lognormal".')
    return "\n".join(lines)


def _suits_logarithm(problem: Problem, left_out: LeaveOneOut) -> bool:
    """Whether the family has been left at its default, although the errors are decisively more like a lognormal's."""
    y, expected = left_out.observed, left_out.predictions
    is_default = (
        problem.family is Normal and problem.is_conjugate and not (problem.chooses_family or problem.stated_link)
    )
    sign = math.copysign(1.0, y[0])
    if not (
        is_default and (sign * y > 0).all() and all(vars(type(c)).get("passes_links") for c in problem.constraints)
    ):
        return False
    expected = sign * (sign * expected).clamp_min((sign * y).min())
    normal, lognormal = (
        log_likelihood(family, y, expected, torch.ones_like(y), sign) for family in (Normal, Lognormal)
    )
    return lognormal > normal + settings.DECISIVE


def _on_dependence(solution: Solution, labels: Sequence[str]) -> list[str]:
    """What the fit has found of copies, groups and drift."""
    problem, data, lines = solution.problem, solution.gaussian.data, []
    if problem.copies is not None and (count := len(problem.copies.owners) - len(problem.copies.kept)):
        lines.append(f"{count:,} more rows are copies of those, and count once.")
    if not isinstance(data, SharedData):
        return lines + ["Each row is a group of its own, so none shares an error."] * (problem.rows.groups is not None)
    sharing, sd = data.sharing, f"{(problem.dependence.variance or 0.0) ** 0.5:.3g}"
    if sharing.dim is None:
        lines.append(f"The rows of each of {sharing.count:,} groups share an error of sd {sd}.")
    elif sharing.length < 1 / 2:
        lines.append(
            f"Rows with about the same {labels[sharing.dim]} share an error of sd {sd}, as those of one subject would. "
            "If you know which belong together, pass groups=."
        )
    else:
        reach = sharing.length * data.count / sharing.count
        lines.append(
            f"The errors drift along {labels[sharing.dim]}, with an sd of {sd}, over about {math.ceil(reach):,} rows."
        )
    lines[-1] += " Predictions and their bands are of the function without that."
    return lines


def _on_the_noise(solution: Solution, labels: Sequence[str]) -> list[str]:
    """Where the noise varies and what form it has, or that it varies unheeded."""
    problem, noise, lines = solution.problem, solution.problem.noise, []
    names = [*labels, "the mean"]
    if noise.profile is not None:
        low, high = (float(end.sqrt()) for end in noise.variances(problem.rows.X.detach()).aminmax())
        along = " and ".join(names[dim] for dim in noise.profile.basis.active_dims)
        lines.append(f"The noise varies with {along}: at the rows its sd is {low:.2g} to {high:.2g} times the above.")
        if not noise.weighs:
            lines[-1] += " Only intervals for new rows follow that, since weighing the rows by it predicted worse."
    elif noise.choice == "constant" and (dims := clearly_uneven(solution)):
        lines.append(
            f'The noise clearly varies with {names[dims[0]]}, but is fitted as constant. Pass noise="varying".'
        )
    if problem.rows.gradients is not None:
        counts = (~problem.rows.gradients.isnan()).sum(0).tolist()
        sds = [(ratio * noise.slope_level) ** 0.5 for ratio in noise.slope_ratios]
        each = ", ".join(
            f"{sd:.2g} along {label}" for sd, label, count in zip(sds, labels, counts, strict=False) if count
        )
        lines.append(f"{sum(counts):,} derivatives were observed." + f" Their noise sd is {each}." * bool(each))
    if noise.forms:
        low, middle, high = Form(problem.domain.new_tensor(noise.forms)[:, 1:].mean(0)).inverse_cdf(
            problem.domain.new_tensor([0.01, 0.5, 0.99])
        )
        lines.append("The errors are not normal, so intervals for new rows follow their own form.")
        tails = sorted([float(high - middle), float(middle - low)])
        if problem.family.is_log_concave and tails[1] > LOPSIDED * tails[0]:
            lines[-1] += (
                ' They are skewed, and the fit is of the mean. If far rows are mistakes, pass family="student".'
            )
    return lines


def _extent(column: Column, knots: Tensor) -> str:
    if column.kind != "category":
        return f"{column.text(float(knots[0]))} to {column.text(float(knots[-1]))}"
    levels = [column.text(code) for code in column.codes[:-1]]
    return ", ".join(levels[:SHOWN_LEVELS]) + f" and {len(levels) - SHOWN_LEVELS} more" * (len(levels) > SHOWN_LEVELS)

"""Whether the data contradict the shape."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import scipy.special
import torch
from torch import Tensor

from torchmaxmod.basis import evaluation
from torchmaxmod.common import settings
from torchmaxmod.constraints.joint import Joint
from torchmaxmod.constraints.shapes import Bounded, Derivative
from torchmaxmod.gp.shared import SharedData
from torchmaxmod.gp.slopes import Stacked
from torchmaxmod.gp.solution import Solution

LARGE = 0.05  # A shape that costs this share of var(y) is worth a warning,
NOTABLE = 0.002  # and so is one that costs this share, if that also exceeds the noise.
ROWS_FOR_AN_INPUT = 4  # With fewer, a plain GP may put a peak on the wrong input, and the shape would get the blame.
FLAT = 1e-6  # A slope that changes y by this share of its spread, over the whole domain, counts as none.
ADVICE = (
    "The fit keeps the shape. Check the constraint's direction, its input and its units; assess_shape tests one "
    "constraint by itself."
)


@dataclass(frozen=True)
class Assessment:
    """What the data say of a shape. It prints as a sentence.

    Attributes:
        p_value: The chance of rows that go so much against the shape, if it holds. It errs on the large side.
        where: For each input of the constraint, by name or number, the shortest stretch that holds half of the
            disagreement, in its own units. It is empty if there is none.
        cost: What holding the shape adds to the mean squared residual, as a share of the variance of y.
        place: `where`, in words.
        caveat: A sentence on what may have hidden a disagreement, or else empty.
    """

    p_value: float
    where: dict[int | str, tuple[float, float]]
    cost: float
    place: str = ""
    caveat: str = ""

    def __str__(self) -> str:
        most = self.place and f", most {self.place}"
        verdict = f"p = {self.p_value:.2g}: holding the shape costs {self.cost:.1%} of the variance of y{most}."
        return f"{verdict} {self.caveat}".rstrip()


def assess(solution: Solution, dims: Sequence[int], noise: Tensor | None = None, most: float = math.inf) -> Assessment:
    """The likelihood ratio of the mode to the mean, judged by the number of rows that bind (Susko, 2013).

    Args:
        solution: The fit.
        dims: The inputs along which to say where.
        noise: To judge by, if that is not the fit's own.
        most: The χ² that some other function with the shape is known to lose.
    """
    gaussian, mode, columns = solution.gaussian, solution.mode, solution.problem.columns
    binding = min(int((mode.multipliers != 0).sum()), solution.basis.size)
    if not binding:
        return Assessment(1.0, {}, 0.0)
    distance = float(mode.white.square().sum() * (1 if noise is None else gaussian.noise / noise))
    distance = max(min(distance, most), 0.0)
    if solution.learnt_noise:
        p_value = scipy.special.fdtrc(binding, max(float(gaussian.residual_freedom()), 1.0), distance / binding)
    else:
        p_value = scipy.special.chdtrc(binding, distance)

    step = 1 + len(gaussian.data.y) // settings.SEARCH_ROWS
    X = gaussian.data.X[::step]
    gaps = (
        gaussian.data.weights[::step] * evaluation.evaluate(solution.basis, mode.coefficients - gaussian.mean, X) ** 2
    )
    where = {dim: _shortest_half(X[:, dim], gaps) for dim in dims if dim not in columns.categories}
    texts = {dim: " to ".join(map(columns.type_of(dim).text, dict.fromkeys(ends))) for dim, ends in where.items()}
    place = "where " * bool(texts) + " and ".join(f"{columns.labels()[dim]} is {text}" for dim, text in texts.items())
    named = {columns.labels()[dim] if columns.names else dim: ends for dim, ends in where.items()}
    return Assessment(float(p_value), named, min(max(_cost(solution), 0.0), 1.0), place)


def _cost(solution: Solution) -> float:
    gaussian, coefficients = solution.gaussian, solution.mode.coefficients
    if isinstance(data := gaussian.data, SharedData):  # Its own misfit discounts what whole groups err by.
        lost = data.weights @ data.observed(solution.basis, coefficients - gaussian.mean).square()
    else:
        lost = gaussian.misfit(coefficients) - gaussian.misfit(gaussian.mean)
    return (
        float(lost / gaussian.data.total_weight) * gaussian.data.count / gaussian.rows.count / solution.system.spread**2
    )


def _shortest_half(x: Tensor, masses: Tensor) -> tuple[float, float]:
    x, order = x.sort()
    after = masses[order].cumsum(0)
    ends = torch.searchsorted(after, after - masses[order] + after[-1] / 2)
    start = (x[ends.clamp_max(len(x) - 1)] - x).masked_fill(ends == len(x), torch.inf).argmin()
    return float(x[start]), float(x[ends[start].clamp_max(len(x) - 1)])


def contradiction(solution: Solution) -> str | None:
    """A message if the constraints move the fit both significantly and by much, or a derivative goes against one."""
    return _contradicting_slope(solution) or _costly_shape(solution) or _costly_map(solution)


def _contradicting_slope(solution: Solution) -> str | None:
    """A message for the first observed derivative that passes a limit on the slope by far more than its noise."""
    problem, rows = solution.problem, solution.gaussian.rows
    if not isinstance(rows, Stacked):
        return None
    residuals, labels = (rows.y - solution.gaussian.observed()).abs(), problem.columns.labels()
    for constraint in (c for c in problem.constraints if isinstance(c, Derivative) and c.order == 1):
        for dim in (dim for dim in range(problem.columns.count) if constraint.covers(dim) and rows.is_along(dim).any()):
            own, (start, end) = rows.is_along(dim), constraint.stretch
            x, slopes, width = rows.X[own, dim], problem.scale * rows.y[own], problem.domain[:, dim].diff()
            least = FLAT * problem.spread / width
            # Under a logarithm, the slopes' noise may be even on its scale or on that of y.
            sizes = problem.rows.y[rows.owners[own]].abs() if problem.link.name == "log" else 1.0
            usual = torch.maximum(residuals[own].median(), (residuals[own] * sizes).median() / sizes)
            reach = settings.OUTLYING * problem.scale * usual + least
            excess = (slopes - slopes.clamp(*constraint.limits)).abs() * ((x >= start) & (x <= end))
            # If most derivatives are wrong, the fit takes them all for noise. Their median then shows it.
            scatter = (slopes - slopes.median()).abs().median() / len(slopes) ** 0.5
            if len(slopes) > 2 and excess.median() > settings.OUTLYING * scatter + least:
                reach = least
            if (excess > reach).any():
                row, count = int(rows.owners[own][excess.argmax()]), int((excess > reach).sum())
                return (
                    f"train_gradients contradicts {problem.columns.named(constraint)!r} in {count} of its rows, most "
                    f"in row {row}, along {labels[dim]}. The fit keeps the shape. Check the constraint's direction, "
                    "and the order and signs of the derivatives."
                )
    return None


def _costly_map(solution: Solution) -> str | None:
    """As `_costly_shape`, for the constraints that a map keeps. Each row that it moves counts as one that binds."""
    gaussian, mapped, problem = solution.gaussian, solution.mapped, solution.problem
    if mapped is None or not mapped.split.mapped:
        return None
    rows = gaussian.data.values_only.about(settings.JUDGED_ROWS)
    if solution.fibres is not None and rows.count < ROWS_FOR_AN_INPUT * len(solution.basis.active_dims):
        return None
    residuals = rows.y - evaluation.evaluate(solution.basis, solution.mode.coefficients, rows.X)
    changes = mapped.changes(solution.mode.coefficients, rows.X)
    lost = float(rows.weights @ ((residuals - changes).square() - residuals.square()))
    cost, noise = lost / float(rows.total_weight) / solution.system.spread**2, float(gaussian.noise)
    # Few rows leave most of a fibre open, so the map may nudge one that some function with the shape would meet.
    doubt = gaussian.typical_variance() if solution.fibres is not None and solution.basis.curves is None else 0.0
    if cost < (NOTABLE if lost / rows.count > noise + doubt else LARGE):
        return None
    moved = min(int((changes.abs() > FLAT).sum()), gaussian.rows.count - float(gaussian.residual_freedom()))
    if scipy.special.chdtrc(max(moved, 1), lost / noise) > settings.ALARM:
        return None
    culprits = [c for c in problem.constraints if solution.fibres is not None or isinstance(c, Bounded)]
    names = " or ".join(repr(problem.columns.named(c)) for c in culprits)
    return f"The data contradict {names}: holding it costs {min(cost, 1):.1%} of the variance of y. {ADVICE}"


def _spoils_the_fit(solution: Solution) -> bool:
    """Whether the shape costs over half of all that varies, and an F test on the residuals finds that no chance.

    Few rows cannot reach the usual level of a warning even if the sign is plainly wrong. Nor can counts, whose
    dispersion has grown to cover the misfit.
    """
    gaussian, mode = solution.gaussian, solution.mode
    if not (solution.learnt_noise or solution.problem.family.is_quasi):
        return False
    free, held, whole = (float(gaussian.misfit(c)) for c in (gaussian.mean, mode.coefficients, gaussian.prior.mean))
    binding, freedom = int((mode.multipliers != 0).sum()), max(float(gaussian.residual_freedom()), 1.0)
    ratio = (held - free) / binding / max(free / freedom, 1e-300)
    return held - free > whole / 2 and scipy.special.fdtrc(binding, freedom, ratio) < settings.SUSPICION


def _costly_shape(solution: Solution) -> str | None:
    gaussian, system, mode = solution.gaussian, solution.system, solution.mode
    if not mode.multipliers.any():  # those of equalities have either sign
        return None
    data, noise, cost = gaussian.data, gaussian.noise, _cost(solution)
    if solution.learnt_noise:  # which a fit has raised to hide the very misfit in question
        noise = torch.minimum(
            noise, (gaussian.misfit(gaussian.mean).clamp_min(0) + noise) / (gaussian.residual_freedom() + 1)
        )
    large = cost * system.spread**2 * data.total_weight / data.count > noise
    if cost < (NOTABLE if large else LARGE):
        return None
    blame: dict[tuple[str, int | None], float] = defaultdict(float)
    for (kind, _), share in zip(mode.keys, mode.shares[0].tolist(), strict=True):
        blame[system.kinds[kind].label, system.dims.get(kind)] += share
    culprits = " and ".join(label for (label, _), share in blame.items() if share >= 0.2 * max(blame.values()))
    along = max(blame, key=blame.__getitem__)[1]
    found = assess(solution, () if along is None else (along,), noise)
    if found.p_value > settings.ALARM and not _spoils_the_fit(solution):
        return None
    if solution.problem.columns.names:
        labels = solution.problem.columns.labels()
        for joint in (c for c in solution.problem.constraints if isinstance(c, Joint)):
            culprits = culprits.replace(repr(joint), repr(solution.problem.columns.named(joint)))
        culprits = re.sub(r"input (\d+)", lambda found: f"{found[0]} ({labels[int(found[1])]!r})", culprits)
    return (
        f"The data contradict {culprits}: holding it costs {found.cost:.1%} of the variance of y"
        f"{found.place and ', most '}{found.place}. {ADVICE}"
    )

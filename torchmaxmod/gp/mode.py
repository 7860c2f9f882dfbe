"""The mode of the truncated posterior (the MAP), by a working set of inequalities."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchmaxmod.common.deadline import NEVER, Deadline
from torchmaxmod.common.modules import is_differentiated
from torchmaxmod.common.numerics import MOST_ITERATIONS
from torchmaxmod.constraints.system import TIGHT, InequalitySystem, Key
from torchmaxmod.errors import InfeasibleError, SolverError
from torchmaxmod.qp.derivative import on_active_rows
from torchmaxmod.qp.feasibility import is_feasible
from torchmaxmod.qp.lagrangian import Continuation
from torchmaxmod.qp.solution import dual_value
from torchmaxmod.qp.solve import solve

# The working set starts with at most this many entries, rows times knots, for each kind of inequality. On a large grid
# one more row costs more than one more round of the solve, and most violated rows never bind.
FIRST_ENTRIES = 1 << 17
FEW_NEW = 0.02  # Once a round adds no more than this share to the working set, that is taken to be complete.


class Ellipsoid(Protocol):
    """A Gaussian `N(mean, RRᵀ)` that can apply its root."""

    @property
    def mean(self) -> Tensor: ...
    @property
    def width(self) -> int: ...
    def root(self, white: Tensor) -> Tensor: ...
    def whiten_rows(self, rows: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Mode:
    """The feasible `α = μ + Rz` with the least `|z|`.

    Attributes:
        coefficients: `α`, `... x size`; differentiable.
        white: `z`, `B x size`, with the batch flattened.
        keys: The final working set, equalities first.
        multipliers: `B x len(keys)`.
        shares: Each inequality's part of `|z|²`, which is its multiplier times its violation at `μ`.
        binding: The equalities and the inequalities that bind, as vectors in z; of a batch, those of its first problem.
    """

    coefficients: Tensor
    white: Tensor
    keys: list[Key]
    multipliers: Tensor
    shares: Tensor
    binding: Tensor


class _WorkingSet:
    """The inequalities in play, dense and whitened. A batch shares them."""

    def __init__(self, gaussian: Ellipsoid, system: InequalitySystem, mean: Tensor) -> None:
        self.gaussian, self.system = gaussian, system
        self.keys: list[Key] = []
        self.matrix, self.bound = mean.new_zeros(0, mean.shape[1]), mean.new_zeros(0)
        self.whitened, self.multipliers = (mean.new_zeros(len(mean), 0, gaussian.width), mean.new_zeros(len(mean), 0))
        self.add(system.equalities())
        self.equalities = len(self.keys)

    def add(self, keys: list[Key]) -> int:
        known = set(self.keys)
        new = [key for key in keys if key not in known]
        if new:
            self.system.check_size(len(self.keys) + len(new))
            matrix, bound = self.system.write(new)
            whitened = _whiten(self.gaussian, matrix, len(self.multipliers))
            self.keys += new
            self.matrix, self.bound = torch.cat([self.matrix, matrix]), torch.cat([self.bound, bound])
            self.whitened = torch.cat([self.whitened, whitened], 1)
            self.multipliers = torch.nn.functional.pad(self.multipliers, (0, len(new)))
        return len(new)

    def binding(self) -> Tensor:
        active = self.multipliers > 0
        active[:, : self.equalities] = True
        return active

    def drop_idle(self, slack: Tensor) -> None:
        """Keep the binding inequalities, and as many again of those closest to binding."""
        binding = self.binding().any(0)
        count = 2 * int(binding.sum()) + 128
        if len(self.keys) > 1.5 * count:
            kept = slack.amin(0).masked_fill(binding, -torch.inf).topk(count, largest=False).indices.sort().values
            self.keys = [self.keys[index] for index in kept.tolist()]
            self.matrix, self.bound = self.matrix[kept], self.bound[kept]
            self.whitened, self.multipliers = self.whitened[:, kept], self.multipliers[:, kept]


def find_mode(
    gaussian: Ellipsoid,
    system: InequalitySystem,
    solver: str = "auto",
    hint: Tensor | None = None,
    deadline: Deadline = NEVER,
    ceiling: float = math.inf,
) -> Mode:
    """Add the worst violated inequalities to a working set, solve on those, and repeat until all inequalities hold.

    Args:
        gaussian: The posterior without constraints.
        system: The inequalities.
        solver: The QP back end.
        hint: Coefficients of a similar mode; inequalities that are tight there start in the working set.
        deadline: Past it, a `SolverError` is raised.
        ceiling: So it is as soon as `|z|²`, summed over the batch, is sure to exceed this.
    """
    mean = gaussian.mean
    flat = mean.reshape(-1, mean.shape[-1])
    if not flat.isfinite().all():
        raise SolverError("The posterior mean is not finite. Check the hyperparameters for NaN or inf.")
    with torch.no_grad():
        rows = _WorkingSet(gaussian, system, flat)
        coefficients, white = _iterate(rows, mean.detach(), solver, hint, deadline, ceiling)
        shares = rows.multipliers * (rows.bound - flat @ rows.matrix.mT)
    coefficients, white = coefficients.detach().reshape(mean.shape), white.detach()
    if is_differentiated(mean):
        smooth, used = mean, rows.binding().any(0)
        if used.any():
            matrix = rows.matrix[used]
            G, h = _whiten(gaussian, matrix, len(flat)), rows.bound[used] - flat @ matrix.mT
            z = on_active_rows(G, h, rows.binding()[:, used])
            smooth = mean + _move(gaussian, z, mean.shape).reshape(mean.shape)
        coefficients = coefficients + (smooth - smooth.detach())  # the checked value, with this gradient
    return Mode(coefficients, white, rows.keys, rows.multipliers, shares, rows.whitened[0, rows.binding()[0]])


def _iterate(
    rows: _WorkingSet, mean: Tensor, solver: str, hint: Tensor | None, deadline: Deadline, ceiling: float
) -> tuple[Tensor, Tensor]:
    system, coefficients = rows.system, mean.reshape(-1, mean.shape[-1]).clone()
    white, stalls = coefficients.new_zeros(len(coefficients), rows.gaussian.width), 0
    first, path = min(32, max(1, FIRST_ENTRIES // mean.shape[-1])), Continuation()
    for step in range(MOST_ITERATIONS):
        most = max(first, len(rows.keys) // len(system.kinds or [0]))
        # A rough solution breaks its own rows a little, and with them countless rows that those imply.
        excused = float((rows.bound - coefficients @ rows.matrix.mT).max().clamp_min(0)) if path.is_rough else 0.0
        violated = system.violated(coefficients, most, -1 - stalls - excused / system.tolerance)
        if not (violated or path.is_rough):
            return coefficients, white
        deadline.check()
        if step == 0 and hint is not None:
            violated += system.violated(hint.reshape(-1, hint.shape[-1]), 256, TIGHT)
        new = rows.add(list(dict.fromkeys(violated)))
        stalls += step > 0 and not (new or path.is_rough)  # Equalities are in the set before the first solve.
        path.may_be_rough = new > FEW_NEW * len(rows.keys) and step < MOST_ITERATIONS // 3
        path.has_stalled = stalls > 1
        if stalls > 8:
            break
        # Limits are measured from the current point, so a repeat also mends the last solve's rounding.
        slack = coefficients @ rows.matrix.mT - rows.bound
        limit = (rows.whitened @ white[..., None])[..., 0] - slack
        for give in (0.0, system.tolerance / 2):  # a feasible set with no interior can round to empty
            limit[:, rows.equalities :] -= give
            G, h = rows.whitened.detach(), limit.detach()  # no_grad leaves the tangents of forward mode on.
            solution = solve(G, h, rows.equalities, solver, rows.multipliers, system.tolerance, deadline, path)
            if solution.status == "solved":
                break
        else:
            break
        coefficients = coefficients + _move(rows.gaussian, solution.z - white, mean.shape)
        white, rows.multipliers = solution.z, solution.multipliers
        # Any multipliers bound the cost from below, those of a rough solve too.
        if ceiling < math.inf and dual_value(G, h, solution.multipliers) > ceiling:
            raise SolverError(f"The mode lies further than {ceiling**0.5:.3g} sds from the mean.")
        if step < MOST_ITERATIONS // 3:  # later only add, which cannot cycle
            rows.drop_idle(coefficients @ rows.matrix.mT - rows.bound)
    raise _failure(rows)


def _failure(rows: _WorkingSet) -> SolverError:
    labels = ", ".join(dict.fromkeys(rows.system.kinds[kind].label for kind, _ in rows.keys))
    if not is_feasible(rows.matrix, rows.bound, rows.equalities):
        return InfeasibleError(
            f"No function on these knots meets all of: {labels}. For exact interpolation, allow noise "
            "or use more knots; otherwise relax a constraint."
        )
    return SolverError(
        f"The QP for {labels} is too ill-conditioned to solve to tolerance. Allow more noise, or use a "
        "rougher kernel or a shorter lengthscale."
    )


def _whiten(gaussian: Ellipsoid, matrix: Tensor, batch: int) -> Tensor:
    return gaussian.whiten_rows(matrix).reshape(-1, len(matrix), gaussian.width).expand(batch, -1, -1)


def _move(gaussian: Ellipsoid, white: Tensor, shape: torch.Size) -> Tensor:
    return gaussian.root(white.reshape(*shape[:-1], 1, -1)).reshape(len(white), -1)

"""What a fit assumes, and what follows from that on the rows."""

import dataclasses
import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from torchmaxmod.basis import evaluation, functions
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.common.ranks import from_first_rank
from torchmaxmod.constraints.shapes import UNBOUNDED, value_limits
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import SolverError
from torchmaxmod.gp.gaussian import Gaussian
from torchmaxmod.gp.left_out import LeftOut, blocks_left_out, left_out
from torchmaxmod.gp.mapped import Mapped, lost_nats, values_at
from torchmaxmod.gp.mode import Mode
from torchmaxmod.gp.pilot import Pilot, Trained
from torchmaxmod.gp.shared import Blocks
from torchmaxmod.gp.solution import constrained
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.working_rows import Errors, WorkingRows
from torchmaxmod.shaping.split import split_shape

MOST_BINDING = 350  # Once this many inequalities bind, those of new knots would bind too, and only slow the solves.


@dataclass(frozen=True, eq=False)
class Spec:
    """All that a fit assumes but the values of its hyperparameters.

    Attributes:
        context: The shape and the options.
        rows: Under a family, a link and a noise.
        layout: The blocks and their knots.
        unresolved: The variance of the function that those knots are expected to miss.
        over_budget: Whether the budget has kept them that coarse.
        least_noise: A floor for training, which does not see the shape and could find too little noise.
        flattery: The nats by which features that were fitted to the rows overstate the evidence.
    """

    context: Context
    rows: WorkingRows
    layout: Layout
    unresolved: float = 0.0
    over_budget: bool = False
    least_noise: float = 0.0
    flattery: float = 0.0

    def bounded(self, pilot: Pilot) -> Pilot:
        """`pilot`, with the range of the noise that training may use."""
        low, high = self.rows.noise_range
        low = min(max(low, self.unresolved, self.least_noise), high)
        return dataclasses.replace(pilot, noise_range=(low, high)).with_noise(pilot.noise)

    def is_late(self) -> bool:
        """Whether time is up. If the rows are sharded every rank must ask, and the first one's clock counts."""
        return from_first_rank(lambda: self.context.options.deadline.passed, self.rows.group)


class Function(NamedTuple):
    """Coefficients with their basis."""

    basis: HatBasis
    coefficients: Tensor


class _Solved(NamedTuple):
    pilot: Pilot
    gaussian: Gaussian
    system: InequalitySystem | None = None
    mode: Mode | None = None
    shape_cost: float = 0.0


class Fit:
    """A `Spec` on its rows, with `trained` hyperparameters. Each figure is worked out when it is first asked for.

    A function that lies `near` its MAP speeds the QP up.
    """

    def __init__(self, spec: Spec, trained: Trained, near: Function | None = None) -> None:
        self.spec, self.trained, self._near = spec, trained, near
        self.context, self.rows, self.layout = spec.context, spec.rows, spec.layout

    @classmethod
    def of(cls, spec: Spec, pilot: Pilot, near: Function | None = None) -> "Fit":
        """At the hyperparameters of `pilot`, without training."""
        return cls(spec, pilot.on(spec.layout, spec.rows.data), near)

    def changed(self, **changes: Any) -> Spec:
        """The spec of a similar fit. Its noise's sd may not fall below half of what the shape costs this one."""
        return dataclasses.replace(self.spec, **{"least_noise": self.shape_cost / 2**2, **changes})

    def on_first(self, count: int) -> "Fit":
        """On the first rows alone and without the shape, to compare with what only that can be afforded for."""
        spec = dataclasses.replace(self.spec, context=self.context.unshaped, rows=self.rows.first(count))
        return Fit(spec, self.trained) if spec.rows is self.rows else Fit.of(spec, self.pilot)

    @cached_property
    def basis(self) -> HatBasis:
        return HatBasis.on(self.layout.blocks, self.layout.axes, self.layout.gridless)

    @property
    def pilot(self) -> Pilot:
        """The hyperparameters of the MAP."""
        return self._solved.pilot

    @property
    def gaussian(self) -> Gaussian:
        """The posterior at those, without the shape."""
        return self._solved.gaussian

    @property
    def mode(self) -> Mode | None:
        """`None` if there is no shape, or the fit is not solved."""
        return self._solved.mode

    @property
    def shape_cost(self) -> float:
        """What the shape adds to the mean squared residual."""
        return self._solved.shape_cost

    @property
    def is_solved(self) -> bool:
        """False if the basis is too coarse for the shape, or the QP failed or ran out of time."""
        return self.mode is not None or not self.context.constraints

    @property
    def coefficients(self) -> Tensor:
        """The MAP; or the mean without the shape, if the fit is not solved."""
        return self.gaussian.mean if self.mode is None else self.mode.coefficients

    @property
    def function(self) -> Function:
        return Function(self.basis, self.coefficients)

    def hint_for(self, spec: Spec) -> Function | None:
        """The MAP, if it can speed up the QP of a fit to `spec`. For other rows it is not solved only for that."""
        own, other = self.rows.problem, spec.rows.problem
        is_alike = (own.link, own.loc, own.scale) == (other.link, other.loc, other.scale)
        is_useful = self.rows is spec.rows or (is_alike and "_solved" in vars(self))
        return self.function if is_useful and spec.context.constraints else None

    @property
    def unshaped_evidence(self) -> float:
        """The log marginal likelihood of the user's y. It needs no QP."""
        return self.trained.log_likelihood + self._offset

    @cached_property
    def evidence(self) -> float:
        """The same, less half the squared distance from the mean to the MAP in sds, and what a map costs."""
        if self.mode is None:
            return self.unshaped_evidence if self.is_solved else -math.inf
        nats = float(self.gaussian.log_marginal_likelihood() - self.mode.white.square().sum() / 2) + self._offset
        if self.mapped is None:
            return nats
        rows = self.rows.judged.values_only.merged.first(settings.JUDGED_ROWS)
        lost = lost_nats(self._left_out_before_map, self._changes, self.gaussian.noise / rows.weights)
        return nats - lost * self.rows.judged.values_only.merged.count / rows.count

    @property
    def _offset(self) -> float:
        return self.rows.log_jacobian - self.spec.flattery

    @cached_property
    def residuals(self) -> Tensor:
        """Without any errors that rows share."""
        data = self.rows.data
        return data.own_errors(data.y - values_at(self.mapped, self.basis, self.coefficients, data.X))

    def trend_residuals(self, untrained: Pilot) -> Tensor:
        """Those of an `untrained` pilot on the same knots, which takes all but the trend for noise."""
        data = self.rows.data
        trend = untrained.with_noise(1.0).gaussian(self.layout, data).mean
        return data.own_errors(data.y - evaluation.evaluate(self.basis, trend, data.X))

    @cached_property
    def mapped(self) -> Mapped | None:
        """What keeps the part of the shape that no inequality does."""
        problem = self.rows.problem
        return Mapped.of(self.gaussian, problem.link.carried(self.context.constraints), problem.loc, problem.scale)

    @cached_property
    def left_out(self) -> LeftOut:
        """For each distinct input of the first rows, on the working scale."""
        found = self._left_out_before_map
        return found if self.mapped is None else found._replace(residuals=found.residuals - self._changes)

    @cached_property
    def _left_out_before_map(self) -> LeftOut:
        return left_out(self.gaussian, self.mode, self.rows.judged, settings.JUDGED_ROWS)

    @cached_property
    def _changes(self) -> Tensor:
        """What the map adds at those inputs."""
        assert self.mapped is not None
        return self.mapped.changes(self.coefficients, self.rows.judged.values_only.merged.X[: settings.JUDGED_ROWS])

    @cached_property
    def errors(self) -> Errors:
        """The same, in the units of y."""
        return self.rows.errors(self.left_out.residuals, self.pilot.noise)

    def errors_without(self, blocks: Blocks) -> Errors:
        """The same, if the `blocks` of another fit to these rows are left out."""
        if self.rows.sharing is not None:
            return self.errors
        found = blocks_left_out(self.gaussian, self.mode, self.rows.judged, Blocks(blocks.labels), settings.JUDGED_ROWS)
        return self.rows.errors(found.residuals - (0.0 if self.mapped is None else self._changes), self.pilot.noise)

    @property
    def expected_error(self) -> float:
        """The mean squared error that the fit expects on new rows."""
        return self.pilot.noise + self.gaussian.typical_variance()

    @property
    def binding(self) -> int:
        """How many inequalities bind."""
        return 0 if self.mode is None else int((self.mode.multipliers > 0).sum())

    @property
    def is_shape_bound(self) -> bool:
        """Whether it is the shape that limits the fit, so that more knots would be of no use."""
        return self.binding > MOST_BINDING

    @cached_property
    def shape_nats(self) -> dict[int, float]:
        """For each input, what the constraints that reach it take off the evidence."""
        system, mode = self._solved.system, self.mode
        if system is None or mode is None:
            return {}
        costs: dict[int | None, float] = defaultdict(float)  # Under None stand the constraints on all inputs at once.
        for (kind, _), share in zip(mode.keys, mode.shares[0].tolist(), strict=True):
            costs[system.dims.get(kind)] += share / 2
        return {dim: costs[dim] + costs[None] for dim in self.layout.axes}

    @cached_property
    def _solved(self) -> _Solved:
        """What the shape costs is noise too. So if that exceeds the trained noise, it is added for a second solve."""
        pilot, gaussian, near = self.trained.pilot, self.trained.gaussian, self._near
        if not self.context.constraints:
            return _Solved(pilot, gaussian)
        noise = pilot.noise
        if (least := self._cost_of_bounds()) > noise:  # At the trained noise, such a QP would be all but singular.
            pilot = pilot.with_noise(noise + least)
            gaussian = pilot.gaussian(self.layout, gaussian.data)
        is_held = near is not None and all(self.layout.block_with(block) is not None for block in near.basis.blocks)
        system, mode = self._map(gaussian, functions.transfer(*near, self.basis) if near and is_held else None)
        if (cost := max(_shape_cost(gaussian, mode), least)) > pilot.noise:
            pilot = pilot.with_noise(noise + cost)
            gaussian = pilot.gaussian(self.layout, gaussian.data)
            system, mode = self._map(gaussian, None if mode is None else mode.coefficients)
        return _Solved(pilot, gaussian, system, mode, cost)

    def _cost_of_bounds(self) -> float:
        """The least that the shape can cost, which needs no QP: that of bringing the mean at each row within bounds."""
        problem, gaussian = self.rows.problem, self.trained.gaussian
        limits = value_limits(split_shape(self.layout, problem.link.carried(self.context.constraints)).stated)
        if limits == UNBOUNDED or gaussian.data.group is not None:  # One rank may be solving alone.
            return 0.0
        fitted = gaussian.fitted()
        excess = fitted - fitted.clamp(*((limit - problem.loc) / problem.scale for limit in limits))
        cost = float(gaussian.data.misfit(excess)) / gaussian.rows.count
        return cost if cost > settings.RINGING else 0.0

    def _map(self, gaussian: Gaussian, hint: Tensor | None) -> tuple[InequalitySystem | None, Mode | None]:
        options = self.context.options
        try:
            system = self.rows.problem.system(self.basis, self.context.constraints)
            return constrained(gaussian, system, options.solver, hint, options.deadline)
        except SolverError:  # This solve only steers the search. The model's own still raises.
            return None, None


def _shape_cost(gaussian: Gaussian, mode: Mode | None) -> float:
    if mode is None:  # With next to no noise the QP may only be ill-conditioned, so ask for a second solve with some.
        return settings.RINGING
    if not mode.keys:
        return 0.0
    cost = float(gaussian.misfit(mode.coefficients) - gaussian.misfit(gaussian.mean)) / gaussian.rows.count
    return cost if cost > settings.RINGING else 0.0

"""The options of MaxMod."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from torchmaxmod import _limits
from torchmaxmod._inputs import as_amount, as_count, check_choice, plain
from torchmaxmod._ranks import from_first_rank
from torchmaxmod._types import Group
from torchmaxmod.errors import InputError
from torchmaxmod.problem.problem import Problem

PAPER_REWARD = 1e-9  # as a share of var(y)
FEW_ROWS = 1_200  # past this, each solve is cubic in the knots and not in the rows
HURRIED_ITERATIONS = 2  # of a pilot's training, however late it is: an untrained one would pick inputs blindly
ALL_BUT_EXACT = 2e-4  # noise, as a share of var(y), below which even 2,048 knots limit the accuracy


@dataclass(frozen=True)
class Options:
    """As `MaxMod` documents them, checked and in the user's units.

    Attributes:
        given_basis: Whether the search starts from knots that the user gave or fitted, whose interpolation stays.
        optimising: Whether inputs without evidence stay active, for a loop that has yet to explore them.
        started: When the fit began, by `time.perf_counter`.
    """

    structure: str = "auto"
    smooth: bool | str = "auto"
    max_knots: int | None = None
    max_steps: int | None = None
    tol: float | None = None
    knot_reward: float | None = None
    input_reward: float | None = None
    separation: float | None = None
    solver: str = "auto"
    given_basis: bool = False
    optimising: bool = False
    max_time: float | None = None
    started: float = field(default_factory=time.perf_counter)

    def __post_init__(self) -> None:
        vars(self).update({name: plain(value) for name, value in vars(self).items()})
        check_choice(self.structure, "structure", ("auto", "tensor", "additive", "blocks"))
        if not isinstance(self.smooth, bool) and not (isinstance(self.smooth, str) and self.smooth == "auto"):
            raise InputError(f'smooth must be True, False or "auto", not {self.smooth!r}.')
        if self.max_knots is not None:
            as_count(self.max_knots, "max_knots", 2)
            _limits.check(self.max_knots, _limits.KNOTS, "max_knots", "Pass a smaller budget.")
        if self.max_steps is not None:
            as_count(self.max_steps, "max_steps", 0)
        for name in ("tol", "knot_reward", "input_reward", "separation", "max_time"):
            if getattr(self, name) is not None:
                as_amount(getattr(self, name), name)
        if (self.separation or 0) > 0.5:
            raise InputError("separation is a share of an input's range, so it must be at most 0.5.")

    @property
    def late(self) -> bool:
        """Whether time is up, so that only what a model needs may still be done."""
        return self.max_time is not None and time.perf_counter() - self.started >= self.max_time

    def is_late(self, group: Group) -> bool:
        """`late` by the first rank's clock, for steps that all ranks take together."""
        return self.max_time is not None and from_first_rank(lambda: self.late, group)

    def iterations(self, wanted: int) -> Iterator[int]:
        """Steps of training: as many as are `wanted`, or as time allows."""
        return (step for step in range(wanted) if step < HURRIED_ITERATIONS or not self.late)

    def budget(self, problem: Problem, noise: float) -> int:
        """The most knots: by default, what is quick to solve and to sample."""
        if self.max_knots is not None:
            return self.max_knots
        usual = 1024 if problem.count > FEW_ROWS else 4096 if noise < ALL_BUT_EXACT else 2048
        return min(max(usual, 10 * problem.columns.count), 4096)

    def rewards(self, problem: Problem) -> tuple[float, float]:
        """For a knot and for an input, on the scale of `problem`."""
        knot, new = (PAPER_REWARD if r is None else r / problem.scale**2 for r in (self.knot_reward, self.input_reward))
        return knot, new

"""The options of MaxMod."""

from dataclasses import dataclass

from torchmaxmod.common import settings, size_limits
from torchmaxmod.common.arguments import as_amount, as_count, check_choice, plain
from torchmaxmod.common.deadline import NEVER, Deadline
from torchmaxmod.errors import InputError
from torchmaxmod.problem.problem import Problem

PAPER_REWARD = 1e-9  # For a knot or an input. It only breaks ties.


@dataclass(frozen=True)
class Options:
    """As `MaxMod` documents them, checked and in the user's units.

    Attributes:
        given_basis: Whether the search starts from knots that the user gave or fitted, whose interpolation stays.
        deadline: When `max_time` runs out.
        usual_knots: A loop's budget, unless there is `max_knots`. It does not limit a block of curves.
        task_dim: The category whose levels are a loop's tasks.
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
    deadline: Deadline = NEVER
    usual_knots: int | None = None
    task_dim: int | None = None

    def __post_init__(self) -> None:
        vars(self).update({name: plain(value) for name, value in vars(self).items()})
        check_choice(self.structure, "structure", ("auto", "tensor", "additive", "blocks"))
        if not isinstance(self.smooth, bool) and not (isinstance(self.smooth, str) and self.smooth == "auto"):
            raise InputError(f'smooth must be True, False or "auto", not {self.smooth!r}.')
        if self.max_knots is not None:
            as_count(self.max_knots, "max_knots", 2)
            size_limits.check(self.max_knots, size_limits.KNOTS, "max_knots", "Pass a smaller budget.")
        if self.max_steps is not None:
            as_count(self.max_steps, "max_steps", 0)
        for name in ("tol", "knot_reward", "input_reward", "separation"):
            if getattr(self, name) is not None:
                as_amount(getattr(self, name), name)
        if (self.separation or 0) > 0.5:
            raise InputError("separation is a share of an input's range, so it must be at most 0.5.")

    def budget(self, problem: Problem, noise: float) -> int:
        """The most knots: by default, what is quick to solve and to sample."""
        if (given := self.max_knots or self.usual_knots) is not None:
            return given
        usual, most = settings.BUDGET, 2 * settings.BUDGET
        if noise < settings.CLEAN and problem.count <= settings.SEARCH_ROWS:
            usual = most
        elif problem.count > settings.FEW_ROWS:
            usual //= 2
        # A large category would use the budget up by itself, so its levels come on top.
        levels = sum(len(codes) for codes in problem.columns.categories.values() if len(codes) > usual / 4 + 1)
        return min(max(usual, settings.FEW_KNOTS * problem.columns.count), most) + min(levels, most)

    def rewards(self, problem: Problem) -> tuple[float, float]:
        """For a knot and for an input, on the scale of `problem`."""
        knot, new = (PAPER_REWARD if r is None else r / problem.scale**2 for r in (self.knot_reward, self.input_reward))
        return knot, new

"""What a move is: a function that looks at the present fit, and proposes others that might be better."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from torchmaxmod.common import settings
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.survey import Survey


@dataclass(frozen=True)
class Proposal:
    """A fit to try. The loop trains it, and the judge decides.

    Attributes:
        what: For the history, such as `"knots at kinks of x0"`.
        spec: What the new fit assumes.
        starts: Hyperparameters to train it from.
        charge: The nats that it must gain before it counts as no worse: for its size, or because the rows that judge
            it have also suggested it. A negative charge is a head start.
        is_simpler: Whether it wins a tie with the present fit.
        iterations: The most of Newton's steps that it gets.
    """

    what: str
    spec: Spec
    starts: Sequence[Pilot]
    charge: float = 0.0
    is_simpler: bool = False
    iterations: int = settings.WARM_ITERATIONS


# A move yields its most promising proposal first, and none that a cheap look shows to be hopeless.
Proposer = Callable[[Fit, Survey], Iterable[Proposal]]


class Turn:
    """Moves whose proposals compete with each other. The loop asks them at `most` so often for each family."""

    def __init__(self, *moves: Proposer, most: int = 1) -> None:
        self.moves, self.most = moves, most


def named(dims: Iterable[int]) -> str:
    """Inputs as the history shows them."""
    return ", ".join(f"x{dim}" for dim in dims)

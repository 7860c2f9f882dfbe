"""What a move is: a function that looks at the present fit, and proposes others that might be better."""

import dataclasses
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
        is_simpler: Whether it is the present fit that must earn its place against this one, and not the reverse.
        iterations: The most of Newton's steps that it gets.
    """

    what: str
    spec: Spec
    starts: Sequence[Pilot]
    charge: float = 0.0
    is_simpler: bool = False
    iterations: int = settings.WARM_ITERATIONS

    def against(self, winner: "Proposal") -> "Proposal":
        """As a rival of a proposal that has already paid its own charge. The cheaper of the two is the simpler."""
        return dataclasses.replace(self, charge=self.charge - winner.charge, is_simpler=self.charge < winner.charge)


# A move yields its most promising proposal first, and none that a cheap look shows to be hopeless.
Proposer = Callable[[Fit, Survey], Iterable[Proposal]]


class Turn:
    """Moves whose proposals compete with each other.

    The loop asks them at `most` so often under each family, whether or not they then propose anything.
    """

    def __init__(self, *moves: Proposer, most: int = 1) -> None:
        self.moves, self.most = moves, most
        self.applies: Callable[[Fit], bool] = bool

    def only_if(self, applies: Callable[[Fit], bool]) -> "Turn":
        """The same turn, whose moves are asked only about such fits."""
        turn = Turn(*self.moves, most=self.most)
        turn.applies = applies
        return turn


def named(dims: Iterable[int]) -> str:
    """Inputs as the history shows them."""
    return ", ".join(f"x{dim}" for dim in dims)

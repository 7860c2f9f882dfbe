"""Moves, and the record of a fit as plain data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from torchmaxmod.basis.hat_basis import HatBasis


@dataclass(frozen=True)
class Move:
    """One change to a basis.

    Attributes:
        kind: `"activate"`, `"insert"` or `"merge"`.
        dim: The input.
        knots: The knots that it gains, in its own units.
        beside: An input of the block that it joins, if any.
    """

    kind: str
    dim: int
    knots: tuple[float, ...] = ()
    beside: int | None = None

    def __str__(self) -> str:
        if self.kind == "insert":
            return f"insert x{self.dim} at {', '.join(f'{t:.3g}' for t in self.knots)}"
        return f"{self.kind} x{self.dim}" + ("" if self.beside is None else f" with x{self.beside}")


def apply_moves(basis: HatBasis, moves: Iterable[Move], like: Any) -> HatBasis:
    """The basis after `moves`, with new knots on the device of the tensor `like`."""
    for move in moves:
        if move.kind == "insert":
            basis = basis.insert(move.dim, like.new_tensor(move.knots))
        elif move.kind == "activate":
            basis = basis.activate(move.dim, like.new_tensor(move.knots), beside=move.beside)
        elif move.beside is not None:
            basis = basis.merge(move.dim, move.beside)
    return basis


@dataclass(frozen=True)
class Round:
    """What one step of MaxMod did.

    Attributes:
        moves: The move; several when there are many inputs, or when they only help together.
        basis: The basis after them.
        criterion: The mean squared change of the MAP over the number of knots added, in units of y².
        reward: The reward that was added to the criterion.
        log_evidence: The pilot kernel's log marginal likelihood on that basis, for standardised y, less
            what the constraints cost.
        noise: The variance that the basis leaves unexplained, in units of y².
        seconds: How long the step took.
    """

    moves: tuple[Move, ...]
    basis: HatBasis
    criterion: float
    reward: float
    log_evidence: float
    noise: float
    seconds: float = 0.0


@dataclass(frozen=True)
class History(Sequence):
    """The rounds of a fit, as a sequence.

    Attributes:
        rounds: The rounds, in order.
        stopped: Why growth ended: `"evidence"`, `"tol"`, `"max_knots"` or `"max_steps"`.
    """

    rounds: tuple[Round, ...]
    stopped: str

    def __getitem__(self, index: Any) -> Any:
        return self.rounds[index]

    def __len__(self) -> int:
        return len(self.rounds)

    def __str__(self) -> str:
        lines = ["round  knots  criterion  log evidence  move"]
        for number, r in enumerate(self.rounds, 1):
            moves = "; ".join(map(str, r.moves[:3])) + f"; {len(r.moves) - 3} more" * (len(r.moves) > 3)
            lines.append(f"{number:>5}  {r.basis.size:>5}  {r.criterion:>9.2e}  {r.log_evidence:>12.1f}  {moves}")
        return "\n".join([*lines, f"stopped by {self.stopped}"])

"""The record of a fit: what was tried, and the rounds in which its basis grows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from torchmaxmod.basis.hat_basis import HatBasis


@dataclass(frozen=True)
class Move:
    """One change to a basis, within a `Round`.

    Attributes:
        kind: `"activate"`, `"insert"` or `"merge"`; or, for a new block without a grid, its `kind`.
        dim: The input; of such a block, the first.
        knots: The knots that it gains, in its own units.
        beside: An input of the block that it joins, if any.
        smooth: Whether the input is cubic afterwards. An `"insert"` without knots changes only that.
    """

    kind: str
    dim: int
    knots: tuple[float, ...] = ()
    beside: int | None = None
    smooth: bool = False

    def __str__(self) -> str:
        if self.kind in ("kernel", "ridges", "curves"):
            return f"join inputs by {self.kind}"
        if self.kind == "levels":
            return f"shift by the levels of x{self.dim}"
        if self.kind == "insert" and not self.knots:
            return f"make x{self.dim} {'cubic' if self.smooth else 'piecewise linear'}"
        if self.kind == "insert" and len(self.knots) > 3:
            return f"insert {len(self.knots)} knots of x{self.dim}"
        if self.kind == "insert":
            return f"insert x{self.dim} at {', '.join(f'{t:.3g}' for t in self.knots)}"
        return f"{self.kind} x{self.dim}" + ("" if self.beside is None else f" with x{self.beside}")


def moves_between(old: HatBasis, new: HatBasis) -> tuple[Move, ...]:
    """The moves that lead from one basis to a larger one."""
    blocks = new.without_levels.gridless if old.levels else new.gridless
    moves = [Move(block.kind, block.dims[0]) for block in blocks if not any(map(block.is_same, old.gridless))]
    active, joined = set(old.axes), [set(block) for block in old.blocks]
    for dim, axis in new.axes.items():
        if dim not in old.axes:
            beside = next((mate for mate in new.blocks[new.block_of(dim)] if mate in active), None)
            moves.append(Move("activate", dim, tuple(axis.knots.tolist()), beside, axis.smooth))
            home = next(
                (part for part in joined if beside in part and part <= set(new.blocks[new.block_of(dim)])), {beside}
            )
            joined.append({*home, dim})
            active.add(dim)
        elif axis is not old.axes[dim]:
            added = axis.knots[~torch.isin(axis.knots, old.knots[dim])].tolist()
            if added or axis.smooth != old.axes[dim].smooth:
                moves.append(Move("insert", dim, tuple(added), None, axis.smooth))
    for first, *others in filter(None, new.blocks):
        for dim in (dim for dim in others if not any({first, dim} <= part for part in joined)):
            moves.append(Move("merge", dim, beside=first, smooth=new.axes[dim].smooth))
    return tuple(moves)


@dataclass(frozen=True)
class Round:
    """What one step of MaxMod did.

    Attributes:
        moves: One in the first rounds and under `tol`; later several, so that large grids are solved seldom.
        basis: The basis after them.
        criterion: The mean squared change of the MAP over the number of knots added, in units of y².
        reward: The reward that was added to the criterion.
        log_evidence: The pilot kernel's log marginal likelihood on that basis, for standardised y, less
            what the constraints cost.
        noise: The variance that the basis leaves unexplained, in units of y².
        seconds: How long the step took.

    For a layer, the criterion is in units of the loss's gradient, squared, and the evidence and the noise are NaN.
    """

    moves: tuple[Move, ...]
    basis: HatBasis
    criterion: float
    reward: float
    log_evidence: float
    noise: float
    seconds: float = 0.0


@dataclass(frozen=True)
class Trial:
    """One proposal of the search, and what the judge made of it.

    Attributes:
        move: The kind of proposal, such as `"kinks"` or `"interactions"`.
        what: What was proposed.
        outcome: `"kept"`; or `"less likely"`, `"predicts worse"`, `"no clear gain"`, `"over budget"` or `"not solved"`.
        gain: By how much it raised the log marginal likelihood, after what it was charged. A simpler fit may be kept
            at a small loss. One that lost even without the shape has the gain without the shape.
        saving: The share of the squared leave-one-out error that it saved; NaN if the likelihood has decided alone.
        seconds: How long it took to propose, train and judge.
    """

    move: str
    what: str
    outcome: str
    gain: float
    saving: float
    seconds: float


class History(Sequence):
    """Why a fit is as it is. As a sequence it holds the rounds, and it prints as two tables.

    Attributes:
        trials: All that the search tried, in order.
        stopped: Why growth ended: `"evidence"`, `"tol"`, `"max_knots"`, `"max_steps"` or `"max_time"`.
    """

    def __init__(
        self, rounds: Iterable[Round] | Callable[[], Iterable[Round]], stopped: str, trials: Iterable[Trial] = ()
    ) -> None:
        self._rounds, self.stopped, self.trials = rounds, stopped, tuple(trials)

    @property
    def rounds(self) -> tuple[Round, ...]:
        """The steps from the start to the fit's knots. They are worked out when they are first asked for."""
        self._rounds = rounds = tuple(self._rounds() if callable(self._rounds) else self._rounds)
        return rounds

    def __getitem__(self, index: Any) -> Any:
        return self.rounds[index]

    def __len__(self) -> int:
        return len(self.rounds)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, History) and (self.rounds, self.stopped) == (other.rounds, other.stopped)

    def __deepcopy__(self, memo: dict) -> "History":
        return self  # It never changes, and a copy would have to work the rounds out.

    def __reduce__(self) -> tuple[type, tuple]:
        return History, (self.rounds, self.stopped, self.trials)

    def __repr__(self) -> str:
        lines = ["    gain  saving  outcome         proposal"] * bool(self.trials)
        for trial in self.trials:
            gain, saving = (
                " " * len(text) if "nan" in text else text for text in (f"{trial.gain:>8.1f}", f"{trial.saving:>6.0%}")
            )
            lines.append(f"{gain}  {saving}  {trial.outcome:<14}  {trial.what}")
        lines += [""] * bool(self.trials) + ["round  knots  criterion  log evidence  move"]
        for number, r in enumerate(self.rounds, 1):
            moves = "; ".join(map(str, r.moves[:3])) + f"; {len(r.moves) - 3} more" * (len(r.moves) > 3)
            lines.append(f"{number:>5}  {r.basis.size:>5}  {r.criterion:>9.2e}  {r.log_evidence:>12.1f}  {moves}")
        return "\n".join([*lines, f"stopped by {self.stopped}"])

"""The only rule by which the search accepts a fit."""

import math
from typing import NamedTuple

from torchmaxmod.common import settings
from torchmaxmod.maxmod.fit import Fit

CLEARLY_WORSE = 1.5  # In standard errors. A loss that comes from k rows alone is at most √k of them.


class Verdict(NamedTuple):
    """As `Trial` documents them."""

    outcome: str
    gain: float = math.nan
    saving: float = math.nan

    @property
    def is_kept(self) -> bool:
        return self.outcome == "kept"


def judge(new: Fit, old: Fit, charge: float, is_simpler: bool = False) -> Verdict:
    """Whether `new` replaces `old`. The richer of the two must earn its place.

    It needs the higher evidence, after the `charge`, and must predict rows left out better by a standard error. If
    its evidence is decisive, it only must not predict them clearly worse. That covers what rows left out cannot
    confirm, such as a step that moves two rows, or one cell of a factorial design.
    """
    hope = new.unshaped_evidence - old.evidence - charge
    if not (is_simpler or hope > 0):  # The shape can only lower the evidence, so this saves the QP.
        return Verdict("less likely", hope)
    if not (new.is_solved and old.is_solved):
        return Verdict("kept" if new.is_solved else "not solved", hope)
    gain, side = new.evidence - old.evidence - charge, -1 if is_simpler else 1
    if not side * gain > 0:
        return Verdict("kept" if is_simpler else "less likely", gain)
    share, error = saving(new, old)
    if side * share < -CLEARLY_WORSE * error:
        return Verdict("kept" if is_simpler else "predicts worse", gain, share)
    if side * share > error or side * gain > settings.DECISIVE:
        return Verdict("less likely" if is_simpler else "kept", gain, share)
    return Verdict("kept" if is_simpler else "no clear gain", gain, share)


def saving(new: Fit, old: Fit) -> tuple[float, float]:
    """The share of the squared leave-one-out error in y that `new` saves, and the standard error of that.

    Two fits may disagree on which rows are noisy. The more even weights then count, so that neither can hide its
    faults by calling them noise.
    """
    weights = min(new.errors.weights, old.errors.weights, key=lambda own: float(own.log().std(correction=0)))
    new_losses, old_losses = (weights / weights.mean() * fit.errors.values.square() for fit in (new, old))
    savings, loss = old_losses - new_losses, max(float(old_losses.mean()), settings.PRECISION)
    error = float(savings.std(correction=0)) / len(savings) ** 0.5
    # Two fits that hardly differ have a tiny standard error, but less than one row's loss is no reason to change.
    return float(savings.mean()) / loss, max(error, loss / len(savings), settings.PRECISION) / loss

"""The only rule by which the search accepts a fit."""

import math
from typing import NamedTuple

from torchmaxmod.common import settings
from torchmaxmod.gp.shared import SharedData
from torchmaxmod.gp.together import decorrelated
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
    """Whether `new`, which pays a `charge` out of its evidence, replaces `old`.

    The richer of the two must earn its place. That is `new`, unless it `is_simpler`.
    """
    most_gain = new.unshaped_evidence - old.evidence - charge  # The shape can only lower the evidence.
    if not (is_simpler or most_gain > 0):
        return Verdict("less likely", most_gain)  # This saves the QP.
    if not (new.is_solved and old.is_solved):
        return Verdict("kept" if new.is_solved else "not solved", most_gain)
    gain = new.evidence - old.evidence - charge
    is_richer_likelier = gain < 0 if is_simpler else gain > 0
    share, error = saving(new, old) if is_richer_likelier else (math.nan, math.nan)  # Only then do errors matter.
    if is_simpler:
        old_stays = _outcome_for_richer(-gain, -share, error) == "kept"
        return Verdict("less likely" if old_stays else "kept", gain, share)
    return Verdict(_outcome_for_richer(gain, share, error), gain, share)


def _outcome_for_richer(gain: float, share: float, error: float) -> str:
    """It must gain evidence, and save a `share` of the loss on rows left out that passes its standard `error`.

    If the gain is decisive, it only must not predict clearly worse. That covers what rows left out cannot confirm,
    such as a step that moves two rows, or one cell of a factorial design.
    """
    if not gain > 0:
        return "less likely"
    if share < -CLEARLY_WORSE * error:
        return "predicts worse"
    return "kept" if share > error or gain > settings.DECISIVE else "no clear gain"


def saving(new: Fit, old: Fit) -> tuple[float, float]:
    """The share of the squared leave-one-out error in y that `new` saves, and the standard error of that.

    Two fits may disagree on which rows are noisy. The more even weights then count, so that neither can hide its
    faults by calling them noise. Rows that share an error under either fit are left out together under both.
    """
    shared = next((rows for fit in (new, old) if isinstance(rows := fit.rows.judged, SharedData)), None)
    blocks = None if shared is None else shared.merged.blocks
    errors = [fit.errors if blocks is None else fit.errors_without(blocks) for fit in (new, old)]
    weights = min((each.weights for each in errors), key=lambda own: float(own.log().std(correction=0)))
    scaled = ((weights / weights.mean()).sqrt() * each.values for each in errors)
    new_losses, old_losses = ((own if blocks is None else decorrelated(own, blocks)).square() for own in scaled)
    savings, loss = old_losses - new_losses, max(float(old_losses.mean()), settings.PRECISION)
    error = float(savings.std(correction=0)) / len(savings) ** 0.5
    # Two fits that hardly differ have a tiny standard error, but less than one row's loss is no reason to change.
    return float(savings.mean()) / loss, max(error, loss / len(savings), settings.PRECISION) / loss

"""The one loop of the search: propose, train, judge, repeat."""

import collections
import functools
import itertools
import math
import time
from collections.abc import Iterator, Sequence

from torchmaxmod.common.ranks import from_first_rank
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.history import Trial
from torchmaxmod.maxmod.judge import Verdict, judge
from torchmaxmod.maxmod.moves.base import Proposal, Turn
from torchmaxmod.maxmod.survey import Survey
from torchmaxmod.maxmod.train import settled, train


def improve(fit: Fit, turns: Sequence[Turn], survey: Survey) -> Iterator[tuple[Trial, Fit]]:
    """Go round the `turns` until none improves on `fit`, or time is up. Yields each trial, with the best fit so far."""
    taken, last_seen = collections.Counter[tuple](), dict[Turn, Fit]()
    for turn in itertools.cycle(turns):
        if all(last_seen.get(each) is fit for each in turns):
            return
        while last_seen.get(turn) is not fit:  # A turn that wins goes again.
            last_seen[turn], paid = fit, None
            taken[turn, fit.rows.family] += 1
            for move in turn.moves if taken[turn, fit.rows.family] <= turn.most else ():
                if fit.spec.is_late():
                    return
                started = time.perf_counter()
                for proposal in move(last_seen[turn], survey):
                    new, verdict = _tried(proposal, fit, paid)
                    if verdict.is_kept:
                        fit, paid = new, proposal.charge
                    seconds, started = time.perf_counter() - started, time.perf_counter()
                    yield Trial(move.__name__, proposal.what, *verdict, seconds), fit
                    if fit.spec.is_late():
                        return


def _tried(proposal: Proposal, old: Fit, paid: float | None) -> tuple[Fit, Verdict]:
    """Train a proposal and judge it against `old`, which has `paid` a charge if it is a rival from the same turn."""
    spec, charge = proposal.spec, proposal.charge - (paid or 0.0)
    if spec.layout.size > spec.context.budget(min(start.noise for start in proposal.starts)):
        return old, Verdict("over budget")
    is_simpler = proposal.is_simpler if paid is None else charge < 0
    goal = -math.inf if is_simpler else old.evidence + charge
    new = train(spec, proposal.starts, proposal.iterations, goal, old)
    verdict = from_first_rank(functools.partial(judge, new, old, charge, is_simpler), spec.rows.group)
    return settled(new) if verdict.is_kept else old, verdict

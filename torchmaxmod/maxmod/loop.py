"""The one loop of the search: propose, train, judge, repeat."""

import collections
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

Progress = Iterator[tuple[Trial, Fit]]  # Each trial, with the best fit after it.


def improve(fit: Fit, turns: Sequence[Turn], survey: Survey) -> Progress:
    """Go round the `turns` until each has seen the best fit and has not improved on it."""
    times_asked, last_seen = collections.Counter[tuple](), dict[Turn, Fit]()
    while any(last_seen.get(turn) is not fit for turn in turns):
        for turn in turns:
            while last_seen.get(turn) is not fit:  # A turn that wins goes again.
                last_seen[turn] = fit
                times_asked[turn, fit.rows.family] += 1
                if times_asked[turn, fit.rows.family] > turn.most:
                    break
                for trial, best in _take_turn(turn, last_seen[turn], survey):
                    fit = best
                    yield trial, fit


def _take_turn(turn: Turn, seen: Fit, survey: Survey) -> Progress:
    """Each move looks at the fit that is `seen`. Once a proposal has won, the later ones must beat that one."""
    best, winner, started = seen, None, time.perf_counter()
    moves = turn.moves if turn.applies(seen) else ()
    proposals = ((move.__name__, proposal) for move in moves for proposal in move(seen, survey))
    while not seen.spec.is_late() and (offer := next(proposals, None)):
        name, proposal = offer
        new, verdict = _tried(proposal if winner is None else proposal.against(winner), best)
        if verdict.is_kept:
            best, winner = settled(new), proposal
        seconds = time.perf_counter() - started
        yield Trial(name, proposal.what, verdict.outcome, float(verdict.gain), verdict.saving, seconds), best
        started = time.perf_counter()


def _tried(proposal: Proposal, old: Fit) -> tuple[Fit, Verdict]:
    """Train a proposal, and judge it against `old`."""
    spec = proposal.spec
    if not spec.context.affords(spec.layout, min(start.noise for start in proposal.starts)):
        return old, Verdict("over budget")
    goal = -math.inf if proposal.is_simpler else old.evidence + proposal.charge
    new = train(spec, proposal.starts, proposal.iterations, goal, near=old)
    return new, from_first_rank(lambda: judge(new, old, proposal.charge, proposal.is_simpler), spec.rows.group)

"""The judge, on stand-ins for fits whose evidence and errors are given."""

import math
from types import SimpleNamespace

import pytest
import torch

from tests.helpers import tensor
from torchmaxmod.maxmod.judge import judge, saving


def stand_in(evidence, losses, weights=None, shape_nats=0.0):
    errors = SimpleNamespace(values=losses.sqrt(), weights=torch.ones_like(losses) if weights is None else weights)
    solved = shape_nats < math.inf
    figures = {"evidence": evidence - shape_nats, "unshaped_evidence": evidence, "is_solved": solved}
    return SimpleNamespace(**figures, errors=errors, rows=SimpleNamespace(judged=None))


def rivals(standard_errors, nats):
    """A fit that is ahead by so many standard errors and nats, and the one that it is ahead of."""
    savings = tensor([1.0, -1.0]).repeat(50) + standard_errors / 10
    return stand_in(nats, 2 - savings), stand_in(0.0, 2 + 0 * savings)


CASES = [
    (1.5, 0.5, "kept"),
    (0.5, 3, "no clear gain"),
    (0.5, 8, "kept"),
    (-1.2, 8, "kept"),
    (-1.8, 500, "predicts worse"),
    (3, -1, "less likely"),
]


@pytest.mark.parametrize(("standard_errors", "nats", "outcome"), CASES)
def test_the_simpler_fit_wins_within_a_standard_error_unless_the_evidence_is_decisive(standard_errors, nats, outcome):
    rich, simple = rivals(standard_errors, nats)
    assert judge(rich, simple, 0.0).outcome == outcome
    assert judge(simple, rich, 0.0, is_simpler=True).is_kept == (outcome != "kept")


def test_a_charge_and_the_cost_of_the_shape_come_off_the_gain():
    new, old = rivals(3, 10)
    assert judge(new, old, 4.0).gain == 6 and not judge(new, old, 11.0).is_kept
    held_back = stand_in(10, new.errors.values.square(), shape_nats=12)
    assert judge(held_back, old, 0.0)[:2] == ("less likely", -2)


def test_a_fit_without_a_map_never_wins_and_loses_to_any_that_is_likelier():
    losses = torch.ones(10).double()
    unsolved = stand_in(100, losses, shape_nats=math.inf)
    assert judge(unsolved, stand_in(0, losses), 0.0).outcome == "not solved"
    assert judge(stand_in(101, losses), unsolved, 0.0).is_kept


def test_a_fit_cannot_hide_its_faults_by_calling_them_noise():
    losses = tensor([9.0] * 10 + [0.5] * 90)
    hiding, even = stand_in(0, losses, 1 / losses), stand_in(0, torch.ones_like(losses))
    assert saving(hiding, even)[0] == pytest.approx(1 - float(losses.mean()))

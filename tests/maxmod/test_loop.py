"""The loop with moves of the test's own, and the record that it leaves."""

import copy
import dataclasses
import math
import pickle

import pytest
import torch

from tests.helpers import assert_shape, rand, randn
from torchmaxmod import ConstrainedGP, Increasing, MaxMod, fit_maxmod
from torchmaxmod.fitting.fit import run
from torchmaxmod.gp.pilot import Trained
from torchmaxmod.maxmod import rounds
from torchmaxmod.maxmod.moves.base import Proposal, Turn
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.policy import DEFAULT

X = rand(150, 3)
Y = torch.atan(4 * X[:, 0]) * (1 + X[:, 1]) + 0.02 * randn(150)


def searched(*turns):
    """A fit to `Y` whose only turns on finished fits are these, and their trials."""
    model, policy = ConstrainedGP(X, Y, [Increasing(0, 1)]), dataclasses.replace(DEFAULT, on_plan=turns)
    history = run(model, model.basis, Options(), policy, False)
    return model, [trial for trial in history.trials if trial.move in {m.__name__ for t in turns for m in t.moves}]


def join(fit, survey):
    axes = fit.layout.axes
    layout = type(fit.layout.without_levels)([(0, 1)], {dim: axes[dim] for dim in (0, 1)})
    yield Proposal("join x0 and x1", fit.changed(layout=layout), [fit.pilot])


def drop(fit, survey):
    layout = type(fit.layout.without_levels)([(0,)], {0: fit.layout.axes[0]})
    yield Proposal("keep x0 alone", fit.changed(layout=layout), [fit.pilot], is_simpler=True)


def test_a_new_move_is_a_function_whose_proposals_the_judge_keeps_or_refuses():
    model, (joined, dropped) = searched(Turn(join), Turn(drop))
    assert (joined.move, joined.what, joined.outcome) == ("join", "join x0 and x1", "kept")
    assert joined.gain > 20 and joined.saving > 0.5 and dropped.outcome == "less likely" and dropped.gain < -100
    assert model.basis.blocks == ((0, 1),)
    assert_shape(model)


def test_a_turn_is_asked_again_only_after_a_change_and_at_most_so_often():
    def anything(fit, survey):
        yield Proposal("the same", fit.changed(), [fit.pilot], -math.inf, True)

    assert [trial.move for trial in searched(Turn(drop, most=5), Turn(join))[1]] == ["drop", "join", "drop"]
    assert [trial.outcome for trial in searched(Turn(anything, most=3))[1]] == ["kept"] * 3


def test_the_history_says_why_the_fit_is_as_it_is():
    history = fit_maxmod(ConstrainedGP(X, Y, [Increasing(0, 1)]))
    kept = [trial.what for trial in history.trials if trial.outcome == "kept"]
    assert {"drop x2", "join (x0, x1)"} <= set(kept) and len(kept) < len(history.trials)
    assert all(trial.what in str(history) for trial in history.trials)
    for other in (pickle.loads(pickle.dumps(history)), copy.deepcopy(history)):
        assert other == history and str(other) == str(history)


def test_a_scheduler_has_the_trials_too_and_keeps_them_in_its_state():
    first, second = (MaxMod(ConstrainedGP(X, Y, [Increasing(0, 1)])) for _ in range(2))
    for _ in range(4):
        first.step()
    second.load_state_dict(first.state_dict())
    assert first.history.trials and str(second.history) == str(first.history)


def test_rounds_are_replayed_only_when_asked_for_and_outlive_a_change_of_the_model(monkeypatch):
    calls, replayed = [], rounds.replayed
    monkeypatch.setattr(rounds, "replayed", lambda *given: calls.append(1) or replayed(*given))
    model = ConstrainedGP(X, Y, [Increasing(0, 1)])
    history, basis = fit_maxmod(model), model.basis
    assert not calls
    model.set_train_data(X[:50], 2 * Y[:50], strict=False)
    sizes = [each.basis.size for each in history]
    assert history[-1].basis == basis and sizes == sorted(set(sizes)) and len(sizes) > 3 and len(calls) == 1


@pytest.mark.parametrize("family", ["gaussian", "auto"])
def test_a_summary_trains_only_the_refits_that_the_bands_need_too(family, monkeypatch):
    model = ConstrainedGP(X, (Y + 0.1 * randn(150, seed=1)).exp(), [Increasing(0, 1)], family=family)
    fit_maxmod(model)
    model.sample(X[:1], 2)
    monkeypatch.delattr(Trained, "climbed")
    assert "inputs active" in model.summary()


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")
def test_a_fit_under_tol_that_runs_out_of_time_keeps_what_the_search_has_found():
    model = ConstrainedGP(X, Y, [Increasing(0, 1)])
    history = fit_maxmod(model, tol=1e-5, max_time=0)
    assert history.stopped == "max_time" and history[-1].basis == model.basis
    assert (model.predict(X) - Y).std() < 0.25 * Y.std()


def test_ridges_join_the_rounds_as_soon_as_their_inputs_are_active():
    X = rand(120, 6)
    y = torch.tanh(2 * (X.sum(1) - 3)) + 0.5 * torch.sin(3 * X[:, 1:4].sum(1)) + 0.02 * randn(120)
    history = fit_maxmod(model := ConstrainedGP(X, y, [Increasing(0)]))
    assert model.basis.gridless and history[-1].basis == model.basis
    assert all(bool(each.basis.gridless) == (len(each.basis.knots) == 6) for each in history)

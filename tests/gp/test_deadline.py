"""The solvers give up when time is up."""

import pytest
import torch

from tests.helpers import even, fit, rand, randn
from torchmaxmod import Increasing
from torchmaxmod.common.deadline import Deadline
from torchmaxmod.errors import MaxModWarning, SolverError
from torchmaxmod.gp.mode import find_mode
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.qp.solve import solve


def test_a_deadline_ends_a_qp():
    with pytest.warns(MaxModWarning, match="contradict"):
        solution = fit(even(40), torch.sin(6 * even(40)) + 0.05 * randn(40), [Increasing()]).solution()
    with pytest.raises(SolverError, match="out of time"):
        find_mode(solution.gaussian, solution.system, "auto", deadline=Deadline.after(0))
    for size in (250, 320):  # The larger goes to the augmented Lagrangian.
        with pytest.raises(SolverError, match="out of time"):
            solve(randn(1, size, size), rand(1, size), deadline=Deadline.after(0))


def test_training_that_starts_too_late_factorises_nothing(monkeypatch):
    X = rand(50, 1)
    model = fit(X, X[:, 0].sin())
    solution, calls = model.solution(), []
    gaussian = Pilot.gaussian
    monkeypatch.setattr(Pilot, "gaussian", lambda *given: calls.append(1) or gaussian(*given))
    trained = solution.pilot.on(solution.basis, solution.gaussian.data).climbed(10, Deadline.after(0))
    assert not calls
    assert trained.log_likelihood == pytest.approx(float(solution.gaussian.log_marginal_likelihood()))

import pytest
import torch

from tests.helpers import close, randn, slsqp_mode, tensor
from torchmaxmod.qp import solve as interface
from torchmaxmod.qp.feasibility import hidden_equalities
from torchmaxmod.qp.solve import solve


def problem(rows, width):
    G = randn(3, rows, width)
    return G, (G @ randn(3, width, 1, seed=1))[..., 0] - randn(3, rows, seed=2).abs()


@pytest.mark.parametrize(("rows", "width"), [(1, 1), (3, 20), (12, 8), (60, 10)])
def test_solutions_match_slsqp_and_the_multipliers_explain_them(solver, rows, width, monkeypatch):
    monkeypatch.setattr(interface, "solve_nnls", None)  # the back end must manage alone
    G, h = problem(rows, width)
    solution = solve(G, h, solver=solver)
    assert solution.status == "solved" and solution.residual.max() < 1e-9
    for z, matrix, bound in zip(solution.z, G, h, strict=True):
        close(z, slsqp_mode(torch.zeros_like(z), torch.eye(width).double(), matrix, bound), 1e-6)
    close((solution.multipliers[:, None] @ G)[:, 0], solution.z, 1e-9)


def test_repeated_rows_and_equalities(solver):
    G = tensor([[[1, 1, 0], [2, 2, 0], [0, 0, 1], [0, 0, 3], [1, 0, 0]]])
    solution = solve(G, tensor([[-2, -4, 1, 3, 0]]), equalities=2, solver=solver)
    close(solution.z, [[0, -2, 1]], 1e-12)
    close((solution.multipliers[:, None] @ G)[:, 0], solution.z, 1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_equalities_hold_to_rounding_under_huge_multipliers(seed):
    """Two inequalities that are all but opposite leave a thin wedge, whose tip is far away."""
    axes = torch.linalg.qr(randn(6, 6, seed=seed))[0]
    G = tensor([[1, 0, 0], [3, 1, 1e-4], [2, -1, 1e-4]]) @ axes[:3]
    solution = solve(G[None], tensor([[0, 1e-2, 1e-2]]), equalities=1)
    assert solution.status == "solved" and solution.multipliers.max() > 1e5
    close(solution.z[0], 100 * axes[2], 1e-4)
    assert (G[0] @ solution.z[0]).abs() < 1e-12


@pytest.mark.parametrize("equalities", [0, 1, 2])
def test_infeasible_problems_say_so(solver, equalities):
    assert solve(tensor([[[1, 0], [-1, 0]]]), tensor([[1, 0]]), equalities, solver).status == "infeasible"


def test_a_wrong_answer_from_a_back_end_is_never_returned(monkeypatch):
    G, h = problem(12, 8)
    right = solve(G, h).z
    monkeypatch.setattr(interface, "solve_daqp", lambda G, h, *_: (torch.ones_like(G[:, 0]), torch.zeros_like(h)))
    close(solve(G, h).z, right, 1e-9)
    monkeypatch.setattr(interface, "solve_nnls", lambda G, h: (torch.ones_like(G[0]), torch.zeros_like(h)))
    assert solve(G, h).status == "failed"


def test_hidden_equalities_are_found():
    steps = torch.eye(4).double().diff(dim=0)
    assert hidden_equalities(steps, tensor([[1, 0, -1, 0]])).tolist() == [True, True, False]

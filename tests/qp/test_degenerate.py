"""QPs in which more inequalities bind than there are unknowns."""

import itertools

import pytest
import torch
from sklearn.isotonic import isotonic_regression

from tests.helpers import close, even, rand, randn
from torchmaxmod import Bounded, HatBasis, Increasing
from torchmaxmod.constraints.inequalities import SumBound
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import SolverError
from torchmaxmod.gp import mode
from torchmaxmod.layers.projection import _Sphere
from torchmaxmod.qp import solve as interface
from torchmaxmod.qp.gram import Gram

CPU = torch.device("cpu")


def test_solves_in_the_rows_and_in_the_unknowns_match_a_dense_one():
    G = torch.nn.functional.normalize(randn(60, 12))
    gram = Gram(G)
    for seed, share in enumerate((0.9, 0.1, 0.5, 0.7)):  # Each starts from the sums of those before.
        active, wanted = rand(60, seed=seed) < share, randn(60, seed=seed)
        found, matrix = gram.solved(active, 1e-4, wanted), G[active] @ G[active].mT
        close((matrix @ found[active] + 1e-4 * found[active]), wanted[active], 1e-9)
        assert not found[~active].any()


def test_dependent_rows_need_no_other_solver(monkeypatch):
    """Isotonic regression, with an inequality for each pair of points that lie up to three places apart."""
    monkeypatch.setattr(interface, "solve_daqp", None)
    y, eye = 3 * (20 * even(320)).sin() + randn(320), torch.eye(320).double()
    G = torch.cat([eye[lag:] - eye[:-lag] for lag in (1, 2, 3)])
    solution = interface.solve(G[None], -(G @ y)[None])
    assert (solution.multipliers > 0).sum() > 320
    close(y + solution.z[0], isotonic_regression(y), 1e-10)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_bound_on_a_sum_reports_the_worst_inequality_through_each_knot(sign):
    basis = HatBasis([{0: even(3), 1: even(2)}, {1: even(2), 2: even(4)}, {2: even(4), 3: even(2)}, {4: even(3)}])
    coefficients, kind = randn(2, basis.size), SumBound("", basis, sign, torch.ones(1).double())
    features = basis(torch.tensor(list(itertools.product(*basis.knots.values())), dtype=torch.float64))
    slacks = sign * coefficients @ features.mT - 1
    found = kind.slack(coefficients)
    close(found, slacks[..., None].where(features > 0.5, torch.inf).amin(1), 1e-12)
    matrix, bound = kind.write(kind.keys(coefficients, found, 20))
    assert len(matrix) > 4 and ((coefficients @ matrix.mT - bound).amin(0) < 0).all()
    close(torch.cdist(sign * matrix, features, p=1).amin(1), 0.0, 1e-12)


def test_a_sum_that_is_flat_on_its_bound_takes_few_rounds(monkeypatch):
    rounds = []
    monkeypatch.setattr(mode, "solve", lambda *given: rounds.append(None) or interface.solve(*given))
    basis = HatBasis([{dim: even(25)} for dim in range(8)])
    mean = 2 + 0.3 * rand(basis.size)
    found = mode.find_mode(_Sphere(mean), InequalitySystem(basis, [Bounded(upper=8)], CPU)).coefficients
    levels = mean.view(8, 25).mean(1, keepdim=True)
    close(found.view(8, 25), (1 + levels - levels.mean()).expand(-1, 25), 1e-9)
    assert len(rounds) < 25


def test_a_ceiling_stops_only_the_solves_that_would_pass_it():
    system, sphere = InequalitySystem(HatBasis({0: even(80)}), [Increasing()], CPU), _Sphere(randn(80))
    cost = float((sphere.mean - torch.from_numpy(isotonic_regression(sphere.mean))).square().sum())
    close(mode.find_mode(sphere, system, ceiling=1.001 * cost).white.square().sum(), cost, 1e-9)
    with pytest.raises(SolverError, match="further than"):
        mode.find_mode(sphere, system, ceiling=0.99 * cost)

import itertools

import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import assert_shape, close, dense_features, dense_posterior, rand, tensor
from tests.problems import random_problem
from tests.tables import random_basis, random_table
from torchmaxmod import Bounded, ConstrainedGP

pytestmark = pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")  # the data may defy the shape
problems = st.builds(random_problem, st.integers(0, 2**32), st.integers(1, 4), st.integers(2, 60))


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


@seeded(12)
@given(problems)
def test_the_shape_holds_for_the_map_and_the_draws(problem):
    problem.noise = max(problem.noise, 0.05)  # keeps the sampler quick
    assert_shape(problem.model(), draws=16)


def all_rows(model):
    """Every row `a·α >= b`, written as differences of function values on the full grid."""
    knots = model.basis.knots
    grid = dense_features(model.basis, tensor(list(itertools.product(*knots.values()))))
    rows, bounds = [grid[:0]], [grid[:0, 0]]
    for c in model.shape_constraints:
        values = grid
        if not isinstance(c, Bounded):
            t, values = knots[c.dims[0]], grid.view(*map(len, knots.values()), -1).movedim(c.dims[0], -1)
            inside = (t >= c.stretch[0]) & (t <= c.stretch[1])
            values = (values[..., inside].diff() / t[inside].diff()).diff(n=c.order - 1).mT.reshape(-1, grid.shape[1])
        for sign, limit in zip((1, -1), (c.lower, c.upper) if isinstance(c, Bounded) else c.limits, strict=True):
            if limit is not None and abs(limit) < torch.inf:
                rows.append(sign * values)
                bounds.append(values.new_full((len(values),), sign * limit))
    return torch.cat(rows), torch.cat(bounds)


@seeded(40)
@given(problems)
def test_the_kkt_conditions_hold(problem):
    problem.nu, problem.noise = 0.5, max(problem.noise, 1e-2)  # so that the dense reference is accurate
    model = problem.model(standardize=False)
    with torch.no_grad():
        factors = [
            [matrix for _, matrix in block] for block in model.hyperparameters.prior(model.problem, model.basis).factors
        ]
    prior = torch.block_diag(*(list(itertools.accumulate(block, torch.kron))[-1] for block in factors))
    mean, covariance = dense_posterior(dense_features(model.basis, problem.X), prior, problem.y, problem.noise)
    (rows, bounds), mode = all_rows(model), model.coefficients
    slack = rows @ mode - bounds
    assert (slack > -1e-6).all()
    # Stationarity: the move from the mean is Σ Aᵀλ, for some λ >= 0 on the tight rows.
    directions = torch.cat([covariance @ rows[slack < 1e-6].mT, 0 * mean[:, None]], 1)
    assert scipy.optimize.nnls(directions, mode - mean, maxiter=100_000)[1] < 1e-5


@seeded(30)
@given(problems)
def test_the_back_ends_agree(problem):
    pytest.importorskip("qpth")
    close(problem.model(solver="qpth").predict(problem.X), problem.model(solver="daqp").predict(problem.X), 1e-6)


@seeded(30)
@given(problems, st.floats(0.001, 0.999))
def test_refinement_keeps_the_function(problem, place):
    model, X = problem.model(), rand(50, problem.X.shape[1])
    finer = model.basis.insert(0, place).merge(0, X.shape[1] - 1)
    close(finer.evaluate(model.basis.refine(model.coefficients, finer), X), model.predict(X), 1e-8)


@seeded(30)
@given(problems, st.sampled_from([1e-6, 1e5]), st.sampled_from([1e-9, 1e9]))
def test_rescaling_changes_nothing(problem, span, unit):
    problem.y = problem.y + 0.01 * rand(len(problem.y))  # constant targets have no scale of their own
    scaled = problem.model(span, -3 * span, unit, 7 * unit).predict(span * problem.X - 3 * span)
    close(scaled / unit - 7, problem.model().predict(problem.X), 1e-5)


@seeded(20)
@given(problem=problems)
def test_saving_loses_nothing(problem, tmp_path_factory):
    model, path = problem.model(), tmp_path_factory.mktemp("saved") / "model.pt"
    model.save(path)
    loaded = ConstrainedGP.load(path)
    assert loaded.shape_constraints == model.shape_constraints and torch.equal(loaded.coefficients, model.coefficients)


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")
@pytest.mark.parametrize("seed", range(40))
def test_any_table_family_basis_and_shape(seed):
    model = random_table(seed)
    model.basis = random_basis(model, seed)
    assert_shape(model.eval(), 8 * (seed % 8 == 0))

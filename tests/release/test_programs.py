"""Programs written against commit 4665555, using only what its docs promise. Add to these; never edit one."""

import json
import math

import gpytorch
import numpy as np
import pytest
import torch

import torchmaxmod
from tests.helpers import ROOT, close, even, fit, rand, randn
from tests.release.signatures import assert_arguments
from torchmaxmod import (
    Bounded,
    ConstrainedGP,
    Convex,
    HatBasis,
    Increasing,
    MaxMod,
    Rows,
    ShapeConstrainedLayer,
    ShapeConstraint,
    botorch,  # noqa: F401
    fit_maxmod,
    plot,  # noqa: F401
    sklearn,  # noqa: F401
)
from torchmaxmod.errors import InputError, UnsupportedError

X, Q = rand(80, 3), rand(25, 3, seed=1) * 0.8 + 0.1
Y = 50 + 10 * torch.atan(5 * X[:, 0]) * (1 + X[:, 1]) + 4 * torch.sin(4 * X[:, 2]) + 0.2 * randn(80)
SIGNATURES = json.loads((ROOT / "tests" / "fixtures" / "release_4665555" / "signatures.json").read_text())


@pytest.fixture(scope="module")
def fitted():
    model = ConstrainedGP(X, Y, [Increasing(0, 1), Bounded(lower=0.0)])
    return model, fit_maxmod(model)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    found = torchmaxmod
    for part in name.split("."):
        found = getattr(found, part)
    assert_arguments(found, SIGNATURES[name])


def test_coefficients_are_values_at_the_knots_in_the_units_of_y(fitted):
    model, basis = fitted[0], fitted[0].basis
    close(basis(Q) @ model.coefficients, model.predict(Q), 1e-9)
    close(basis.evaluate(model.coefficients, Q), model.predict(Q), 1e-9)
    shapes = [[len(basis.knots[dim]) for dim in block] for block in basis.blocks]
    grids = model.coefficients.split([math.prod(shape) for shape in shapes])
    knot = torch.stack([basis.knots[dim][1] for dim in range(3)])
    total = sum(grid.view(shape)[(1,) * len(shape)] for grid, shape in zip(grids, shapes, strict=True))
    close(model.predict(knot), total, 1e-9)
    assert 0.02 < model.likelihood.noise.item() < 0.09


def test_results_keep_their_shapes_and_fields(fitted):
    model, history = fitted
    posterior = model.posterior(Q, True, num_samples=64, seed=1)
    assert posterior.quantile([0.05, 0.95]).shape == (2, 25) and posterior.mean.shape == posterior.variance.shape
    assert posterior.diagnostics.draws == 64 and posterior.diagnostics.r_hat < 1.5
    close(model.sample(Q, 64, seed=1).mean(0), posterior.mean, 1e-9)
    report = model.check_constraints()
    assert report and list(report.violations) == ["Increasing(0, 1)", "Bounded(lower=0.0)"]
    assert history.stopped in ("evidence", "max_knots") and history[-1].basis == model.basis
    assert {move.kind for r in history.rounds for move in r.moves} <= {"activate", "insert", "merge"}
    assert all(r.criterion >= 0 and r.noise > 0 and math.isfinite(r.log_evidence + r.reward) for r in history)
    assert torch.equal(model.train_inputs[0], X) and torch.equal(model.train_targets, Y)
    close(model.freeze()(Q), model.predict(Q), 1e-9)
    close(ShapeConstrainedLayer.from_model(model, dtype=torch.float64)(Q)[:, 0], model.predict(Q), 1e-6)


def test_a_given_basis_stays_piecewise_linear():
    x = even(40)
    for steps in (0, None):
        model = ConstrainedGP(x, x.exp(), [Convex(0)], basis=HatBasis({0: even(4)}))
        fit_maxmod(model, max_steps=steps)
        close(model.predict(even(301)), np.interp(even(301), model.basis.knots[0], model.coefficients), 1e-9)


class RisesAtTheKnots(ShapeConstraint):
    """Right for hats only."""

    def rows(self, basis):
        if 0 not in basis.knots:
            return []
        return [Rows(torch.eye(len(basis.knots[0])).diff(dim=0), lower=0.0, dim=0)]

    def required_dims(self):
        return [0]

    def required_knots(self, dim):
        return [0.25] if dim == 0 else []


class BelowAtTheKnots(ShapeConstraint):
    def rows(self, basis):
        return [Rows(torch.eye(basis.size), upper=1.0)]


def test_own_constraints_written_for_hats_hold_everywhere():
    x = rand(60)
    model = fit(x, torch.sigmoid(25 * x - 12) + 0.01 * randn(60), [RisesAtTheKnots(), BelowAtTheKnots()])
    values = torch.cat([model.predict(even(2001))[None], model.sample(even(2001), 32)])
    assert values.diff().min() > -1e-9 and values.max() < 1 + 1e-9 and 0.25 in model.basis.knots[0]


def test_a_loop_of_ones_own_keeps_its_parameters():
    model = ConstrainedGP(X, Y, [Increasing(0, 1)])
    scheduler, parameters = MaxMod(model, max_steps=3), list(model.parameters())
    values = [parameter.detach().clone() for parameter in parameters]
    while scheduler.step():
        assert all(map(torch.equal, values, model.parameters()))
    assert len(scheduler.history) == 3 and scheduler.history.stopped == "max_steps"
    gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(X), Y).backward()
    fit_maxmod(model, max_knots=100)
    assert all(old is new for old, new in zip(parameters, model.parameters(), strict=True))
    with pytest.raises(UnsupportedError):
        model(X)


def test_new_data_keep_the_knots_and_grow_the_domain():
    model = fit(X, Y, [Increasing(0, 1)])
    size, noise = model.basis.size, model.likelihood.noise.item()
    with pytest.raises(InputError):
        model.set_train_data(X[:9], Y[:9])
    model.set_train_data(1.1 * X[:60], Y[:60], strict=False)
    assert model.basis.size == size and model.likelihood.noise.item() == noise and model.domain[1].min() > 1
    close(model.predict(1.1 * X[:60]), Y[:60], 3.0)


def test_a_basis_grows_and_measures_functions():
    basis = HatBasis([{0: [0, 0.2, 1], 2: [0, 1]}, {1: [-1, 1]}])
    finer = basis.insert(2, 0.5).activate(3, [0, 1], beside=1).merge(0, 1)
    assert (basis.blocks, basis.size, finer.blocks, finer.active_dims) == (
        ((0, 2), (1,)),
        8,
        ((0, 1, 2, 3),),
        (0, 1, 2, 3),
    )
    values = basis.project(lambda Z: Z[:, 0] * Z[:, 2] + Z[:, 1])
    close(basis.evaluate(values, Q), Q[:, 0] * Q[:, 2] + Q[:, 1], 1e-12)
    close(finer.distance(basis.refine(values, finer), basis, 0 * values), (1 / 9 + 1 / 3) ** 0.5, 1e-12)

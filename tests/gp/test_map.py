import itertools

import gpytorch
import pytest
import torch

from tests.helpers import (
    GOLDEN,
    assert_shape,
    close,
    dense_features,
    dense_posterior,
    dense_rbf,
    even,
    fixed_model,
    golden_model,
    golden_parts,
    kernel,
    rand,
    randn,
    slsqp_mode,
    tensor,
)
from torchmaxmod import Bounded, HatBasis, Increasing, MAPLayer
from torchmaxmod.errors import InputError, SolverError, UnsupportedError
from torchmaxmod.qp import solve as interface


@pytest.mark.parametrize("case", GOLDEN, ids=lambda case: case["name"])
def test_map_matches_lineqgpr(case, solver, device, monkeypatch):
    monkeypatch.setattr(interface, "solve_nnls", None)  # the back end must manage alone
    model = golden_model(case, device, solver=solver)
    close(model.coefficients, case["map"], 1e-6)
    close(model.predict(case["X_test"]), case["map_at_X_test"], 1e-6)
    layer = MAPLayer(*(golden_parts(case)[i] for i in (1, 0, 2)), solver=solver, noise=case["noise_variance"])
    close(layer.to(device)(case["X"], case["y"], case["X_test"]), case["map_at_X_test"], 1e-6)


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.ShapeWarning")
@pytest.mark.parametrize("count", [8, 60])
def test_bounds_on_a_sum_match_slsqp_on_all_corners(count, solver):
    basis, X = HatBasis([{0: even(4)}, {1: even(3), 2: even(2)}, {3: even(3)}]), rand(count, 4)
    y = torch.sin(5 * X).sum(1) - 1
    model = fixed_model(X, y, [Bounded(-1.2, 1.5)], basis, kernel([0.4] * 4), 0.5, solver=solver)
    corners = dense_features(basis, tensor(list(itertools.product(*basis.knots.values()))))
    posterior = dense_posterior(dense_features(basis, X), dense_rbf(basis, [0.4] * 4), y, 0.5)
    assert (corners @ posterior[0]).min() < -1.2
    bounds = tensor([-1.2] * len(corners) + [-1.5] * len(corners))
    close(model.coefficients, slsqp_mode(*posterior, torch.cat([corners, -corners]), bounds), 1e-5)


def test_a_hundred_thousand_knots():
    X = rand(60, 5)
    y = X[:, 0].square() + torch.sin(4 * X[:, 2]) + 0.05 * randn(60)
    basis = HatBasis({dim: even(10) for dim in range(5)})
    model = fixed_model(X, y, [Increasing(0)], basis, kernel([0.7, 2, 0.5, 2, 2]), 0.01)
    assert model.solution().mode.multipliers.any()
    assert model.coefficients.view(10, -1).diff(dim=0).min() > -1e-9
    assert_shape(model, draws=0)


def small_layer(solver, knots):
    basis = HatBasis({0: even(knots), 1: [0, 0.4, 1]})
    return MAPLayer(basis, [Increasing(0), Bounded(upper=0.6)], kernel([0.5, 0.6]), solver=solver, noise=0.05)


@pytest.mark.parametrize("knots", [2, 4], ids=["more rows", "more knots"])
@pytest.mark.parametrize("batched", ["", "Y", "XY", "XYQ", "X"])
@pytest.mark.slow
def test_gradcheck_with_shared_and_batched_inputs(solver, knots, batched):
    layer = small_layer(solver, knots)
    names = [name for name, _ in layer.named_parameters()]
    shapes = {"X": (7, 2), "Y": (7,), "Q": (3, 2)}
    X, y, Q = (rand(*(2,) * (key in batched), *shape, seed=i) for i, (key, shape) in enumerate(shapes.items()))

    def function(X, y, Q, *parameters):
        return torch.func.functional_call(layer, dict(zip(names, parameters, strict=True)), (X, y, Q))

    free = MAPLayer(layer.basis, [], layer.covar_module, noise=0.05)
    assert (layer(X, y, Q) - free(X, y, Q)).abs().max() > 1e-2  # constraints bind
    inputs = [t.detach().clone().requires_grad_() for t in (X, y, Q, *layer.parameters())]
    assert torch.autograd.gradcheck(function, inputs, atol=1e-6, fast_mode=batched not in ("", "Y"))


@pytest.mark.parametrize("knots", [4, 180])
def test_a_batch_equals_the_loop_gradients_included(solver, knots):
    layer, X, Q = small_layer(solver if knots == 4 else "daqp", knots), rand(9, 2), rand(5, 2, seed=1)
    y = rand(4, 9, seed=2).requires_grad_()
    results = []
    for values in (layer(X, y, Q), torch.stack([layer(X, row, Q) for row in y])):
        results.append([values, *torch.autograd.grad(values.square().sum(), [y, *layer.parameters()])])
    for batch, loop in zip(*results, strict=True):
        close(batch, loop, 1e-6)


def test_the_model_is_differentiable_through_the_qp_in_training_mode():
    X = rand(8, 1)
    model = fixed_model(X, randn(8), [Increasing(0)], HatBasis({0: even(5)}), kernel([0.3]), 0.1).train()

    def function(X, y):
        model.set_train_data(X, y)
        return model.predict(even(4))

    assert torch.autograd.gradcheck(function, [X.requires_grad_(), randn(8).requires_grad_()], atol=1e-6)


def test_a_kernel_that_is_no_product_takes_the_dense_path():
    basis, X, y = HatBasis({0: even(4), 1: even(3)}), rand(9, 2), randn(9)
    matern = gpytorch.kernels.MaternKernel(ard_num_dims=2).double()
    covariance = matern(torch.cartesian_prod(*basis.knots.values())).to_dense().detach()
    posterior = dense_posterior(dense_features(basis, X), covariance, y, 0.1)
    expected = slsqp_mode(*posterior, torch.eye(12).double(), torch.zeros(12).double())
    close(fixed_model(X, y, [Bounded(lower=0)], basis, matern, 0.1).coefficients, expected, 1e-6)


def test_nan_hyperparameters_raise():
    layer = small_layer("daqp", 3)
    layer.covar_module.raw_outputscale.data.fill_(torch.nan)
    with pytest.raises(SolverError, match="NaN"):
        layer(rand(5, 2), rand(5), rand(2, 2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((rand(5, 2), rand(4), rand(2, 2)), "train_Y must be ... x 5"),
        ((rand(5, 2), tensor([0, 1, torch.nan, 0, 0]), rand(2, 2)), "train_Y has NaN in row 2"),
        ((rand(0, 2), rand(0), rand(2, 2)), "n >= 1"),
        ((rand(3, 5, 2), rand(2, 5), rand(2, 2)), "must broadcast"),
        ((rand(5, 1), rand(5), rand(2, 1)), "uses input 1"),
    ],
)
def test_the_layer_names_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        small_layer("daqp", 3)(*arguments)


def test_asking_for_qpth_without_it_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(interface, "has_qpth", lambda: False)
    with pytest.raises(UnsupportedError, match=r"pip install \"\.\[qpth\]\""):
        small_layer("qpth", 3)


def test_gradients_to_exact_observations_are_refused():
    model = fixed_model(even(3), even(3).requires_grad_(), [], HatBasis({0: even(5)}), None, None, train_Yvar=0.0)
    with pytest.raises(UnsupportedError, match="no gradients"):
        model.train().predict(even(4))

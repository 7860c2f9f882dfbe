"""Behaving as any torch module does: second derivatives, torch.func, compilation, export, threads and devices."""

import sys
import threading

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad, gradgradcheck
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.problems import unit_cube
from tests.helpers import close, even, fit, kernel, rand, randn, slsqp_mode, tensor, waits, worst_violation
from torchmaxmod import (
    Bounded,
    Concave,
    ConstrainedGP,
    Convex,
    Decreasing,
    HatBasis,
    Increasing,
    MAPLayer,
    ShapeConstrainedLayer,
    Slope,
)
from torchmaxmod.errors import SizeLimitError, UnsupportedError
from torchmaxmod.sklearn import MaxModRegressor

X = rand(8, 2)
Y = torch.sin(7 * X[:, 0]) + X[:, 1]
LAYERS = {
    "free": ([], {}),
    "increments": ([Convex(0), Decreasing(0)], {"smooth": True}),
    "slope": ([Slope(0, 0.1, 2)], {}),
    "envelopes": ([Slope(0, 0.1, 2), Decreasing(1), Concave(1)], {"smooth": True}),
    "bounded": ([Increasing(), Bounded(-1, 1)], {"block_size": 1}),
}
each_layer = pytest.mark.parametrize("name", LAYERS)


def scrambled(name, outputs=2, dtype=torch.float64, **more):
    layer = ShapeConstrainedLayer(2, outputs, LAYERS[name][0], dtype=dtype, **LAYERS[name][1], **more)
    layer.weight.data.copy_(randn(*layer.weight.shape))
    return layer


@pytest.mark.parametrize("knots", [2, 4], ids=["more rows", "more knots"])
def test_second_derivatives_through_the_qp(solver, knots):
    head = MAPLayer(
        HatBasis({0: even(knots + 1), 1: even(2)}),
        [Increasing(0), Bounded(upper=0.9)],
        kernel([0.4, 1.0]),
        solver=solver,
    )
    free = MAPLayer(head.basis, [], head.covar_module)
    assert (head(X, Y, X) - free(X, Y, X)).abs().max() > 0.1  # constraints bind

    def function(rows, y, raw):
        return torch.func.functional_call(head, {"covar_module.raw_outputscale": raw}, (rows, y, X[:2] / 2))

    parts = [part.clone().requires_grad_() for part in (X, Y, tensor(0.3))]
    assert gradgradcheck(function, parts, atol=1e-5, fast_mode=True)
    direction, step = randn(8), 1e-5
    expected = (head(X, Y + step * direction, X) - head(X, Y - step * direction, X)) / (2 * step)
    close(torch.autograd.functional.jvp(lambda y: head(X, y, X), Y, direction)[1], expected, 1e-6)
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(head(X, forward_ad.make_dual(Y, direction), X)).tangent, expected, 1e-6)


def test_second_derivatives_of_the_likelihood_and_of_summaries():
    model = ConstrainedGP(X, Y, [Increasing(1)], basis=HatBasis({0: even(5), 1: even(3)}, smooth=[0]))
    assert gradgradcheck(
        lambda rows: model.likelihood(model(rows)).log_prob(Y), [X.clone().requires_grad_()], atol=1e-4
    )
    model.eval().set_train_data(X)
    assert gradgradcheck(
        lambda Q: model.posterior(Q, True, num_samples=32).quantile(0.8), [X[:2].clone().requires_grad_()]
    )


@each_layer
def test_a_loss_on_the_input_gradient_trains_the_layer(name):
    layer, points = scrambled(name, 5, num_knots=9), X.clone().requires_grad_()
    assert gradgradcheck(layer, [points], fast_mode=True)
    slopes = torch.autograd.grad(layer(points).square().sum(), points, create_graph=True)[0]
    assert torch.autograd.grad(slopes.square().sum(), layer.weight)[0].abs().max() > 0


@each_layer
def test_second_derivatives_in_the_weight_are_right_or_refused(name):
    layer = scrambled(name, num_knots=3)
    weight = layer.weight.detach().clone().requires_grad_()
    loss = lambda w, layer=layer: torch.func.functional_call(layer, {"weight": w}, X).sin().sum()  # noqa: E731
    close(
        torch.autograd.functional.hessian(loss, weight),
        torch.func.jacfwd(torch.func.jacfwd(loss))(weight.detach()),
        1e-9,
    )
    if layer.constraints:
        projected = scrambled(name, num_knots=3, solver="daqp")
        with pytest.raises(UnsupportedError, match="no second derivative"):
            torch.autograd.functional.hessian(lambda w: loss(w, projected), weight)


@each_layer
@pytest.mark.slow
def test_transforms_and_whole_graph_compilation(name):
    layer = scrambled(name)
    jacobian = torch.stack([torch.autograd.functional.jacobian(layer, point) for point in X])
    for module in (layer, layer.freeze()):
        close(torch.func.vmap(module)(X.repeat(2, 2, 1))[0, :8], layer(X), 1e-12)
        for transform in (torch.func.jacrev, torch.func.jacfwd):
            close(torch.func.vmap(transform(module))(X), jacobian, 1e-10)
    stacked = torch.stack([layer.weight, 2 * layer.weight]).detach()
    close(torch.func.vmap(lambda w: torch.func.functional_call(layer, {"weight": w}, X))(stacked)[0], layer(X), 1e-12)
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")(X)
    close(*(torch.autograd.grad(values.square().sum(), layer.weight)[0] for values in (compiled, layer(X))), 1e-10)


@pytest.mark.parametrize("options", [{"smooth": False}, {"family": "lognormal"}], ids=str)
@pytest.mark.slow
def test_a_frozen_model_runs_in_onnxruntime(options, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    Z, Q = rand(60, 3).numpy(), (1.2 * rand(40, 3) - 0.1).float()
    y = 1 + np.sqrt(Z[:, 0]) * (1 + Z[:, 1]) + np.sin(3 * Z[:, 2])
    model = MaxModRegressor([Increasing(0), Bounded(upper=9)], max_knots=200, **options).fit(Z, y).model_
    shapes = ({0: torch.export.Dim.DYNAMIC},)
    torch.onnx.export(
        model.freeze().eval(), (Q[:5],), tmp_path / "m.onnx", dynamic_shapes=shapes, dynamo=True, verbose=False
    )
    close(onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"x": Q.numpy()})[0], model.predict(Q), 1e-5)


def best_loss(layer, Z, y):
    """Least squares under the layer's shape, by another solver."""
    features, knots = layer.basis(Z), layer.basis.knots[0]
    slopes = torch.eye(len(knots)).double().diff(dim=0) / knots.diff()[:, None]
    constraint = layer.constraints[0]
    rows = {Convex: slopes.diff(dim=0), Increasing: slopes, Slope: torch.cat([slopes, -slopes])}[type(constraint)]
    bounds = tensor([-1.0] * len(slopes) + [-2.0] * len(slopes)) if isinstance(constraint, Slope) else 0 * rows[:, 0]
    covariance = torch.linalg.inv(features.mT @ features)
    return float((features @ slsqp_mode(covariance @ features.mT @ y, covariance, rows, bounds) - y).square().mean())


@pytest.mark.parametrize("constraint", [Convex(0), Increasing(0), Slope(0, -1, 2)], ids=str)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_layer_reaches_the_optimum_under_lbfgs_and_small_batches(constraint, seed):
    Z = rand(256, 1, seed=seed)
    for noise in (0.0, 0.3):
        y = 4 * (Z[:, 0] - 0.4).abs() + noise * randn(256, seed=seed)
        layer = ShapeConstrainedLayer(1, 1, [constraint], num_knots=12, seed=seed, dtype=torch.float64)

        def loss(rows=slice(None), layer=layer, y=y):
            layer.zero_grad()
            value = (layer(Z[rows])[:, 0] - y[rows]).square().mean()
            value.backward()
            return value

        if noise:
            optimiser = torch.optim.Adam(layer.parameters())
            for step in range(2000):
                optimiser.param_groups[0]["lr"] = 0.1 * (1 - step / 2000) ** 2
                optimiser.step(lambda step=step: loss(slice(step % 32, None, 32)))
        else:
            torch.optim.LBFGS(layer.parameters(), max_iter=200, line_search_fn="strong_wolfe").step(loss)
        assert loss().item() < 1.05 * best_loss(layer, Z, y)


@each_layer
def test_in_float32_the_shape_holds_to_its_rounding(name):
    layer, seen = scrambled(name, dtype=torch.float32), set()

    class Types(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            seen.add(getattr(result, "dtype", None))
            return result

    points = X.float()
    with Types():
        layer(points).sum().backward()
    assert torch.float32 in seen and torch.float64 not in seen
    size = float(layer.coefficients.detach().abs().max())
    assert worst_violation(lambda Q: layer(Q).movedim(-1, 0), layer.constraints, unit_cube(2)) < 2e-6 * max(size, 1)


@each_layer
def test_a_step_of_the_layer_waits_for_the_device_once_at_most(name):
    layer, Z = scrambled(name), rand(64, 2)
    assert len(waits(lambda: layer(Z).square().mean().backward())) == 1  # the first batch is looked at
    assert waits(lambda: layer(Z).square().mean().backward()) == []


@pytest.mark.parametrize(
    "options", [{}, {"family": "lognormal", "extrapolation": "raise"}, {"train_Yvar": 0.01}], ids=str
)
def test_a_warm_prediction_waits_for_the_device_once(options):
    model = fit(rand(300, 2), 2 + rand(300, 2).prod(1) + 0.1 * randn(300), [Increasing(), Bounded(upper=9)], **options)
    Q = rand(5, 2) / 2 + 0.25
    model.sample(Q, 32)
    assert waits(lambda: model.predict(Q)) == waits(lambda: model.sample(Q, 32)) == ["tolist"]


def test_readers_on_several_threads_never_see_the_old_model():
    model, stale = ConstrainedGP(X, Y, basis=HatBasis({0: even(3)})).eval(), []
    answers, interval = [], sys.getswitchinterval()
    for shift in (0, 5):
        model.set_train_data(targets=Y + shift)
        answers.append(model.predict(X))
    sys.setswitchinterval(1e-6)
    try:
        for round_ in range(100):
            model.set_train_data(targets=Y + 5 * (round_ % 2))
            found = []
            threads = [threading.Thread(target=lambda found=found: found.append(model.predict(X))) for _ in range(4)]
            [thread.start() for thread in threads], [thread.join() for thread in threads]
            stale.append(len(found) < 4 or not all(torch.allclose(values, answers[round_ % 2]) for values in found))
    finally:
        sys.setswitchinterval(interval)
    assert not any(stale)


def test_a_checkpoint_of_another_size_loads_while_the_last_loss_is_alive():
    layer, larger = scrambled("slope"), scrambled("slope", num_knots=7)
    last = layer(X).sum()
    last.backward()
    layer.load_state_dict(larger.state_dict())
    layer(X).sum().backward()
    close(layer.weight.grad, torch.autograd.grad(larger(X).sum(), larger.weight)[0], 0)
    assert last.grad_fn is not None


def test_any_random_state_seeds_the_draws():
    regressor = MaxModRegressor(random_state=np.random.RandomState(0)).fit(X.numpy(), Y.numpy())
    first, again, other = (
        regressor.sample_y(X.numpy(), 4, random_state=np.random.RandomState(seed)) for seed in (1, 1, 2)
    )
    assert (first == again).all() and (first != other).any()
    assert (regressor.sample_y(X.numpy(), 4, np.int64(3)) == regressor.sample_y(X.numpy(), 4, 3)).all()


def test_too_many_values_are_refused_at_once():
    with pytest.raises(SizeLimitError, match="5,120,000,000"):
        ConstrainedGP(X, Y, basis=HatBasis({0: even(3)})).sample(X[:1].expand(5_000_000, 2), 1024)


def test_a_failure_of_qpth_falls_back(monkeypatch):
    batch = pytest.importorskip("qpth.solvers.pdipm.batch")
    heads = [MAPLayer(HatBasis({0: even(6)}), [Increasing(0)], solver=solver) for solver in ("qpth", "daqp")]
    monkeypatch.setattr(batch, "forward", lambda *arguments, **options: None)
    close(*(head(X, Y, X) for head in heads), 1e-8)

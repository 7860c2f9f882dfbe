import copy
import gc
import subprocess
import sys

import pytest
import torch
from sklearn.isotonic import IsotonicRegression
from torch import nn

from benchmarks.problems import accuracy, toy2d, unit_cube
from tests.helpers import close, even, fit, fixed_model, kernel, rand, randn, worst_violation
from tests.layers.examples import train
from torchmaxmod import (
    Bounded,
    Concave,
    ConstrainedGP,
    Convex,
    Decreasing,
    HatBasis,
    Increasing,
    MAPLayer,
    MaxMod,
    ShapeConstrainedLayer,
    Slope,
)
from torchmaxmod.errors import ConstraintError, InputError, MaxModWarning

LAYERS = {
    "monotone": ([Increasing(0), Decreasing(1), Bounded(-0.5, 1)], {}),
    "monotone sum": ([Increasing(0, 2), Bounded(-0.5, 1)], {"block_size": 2}),
    "convex": ([Convex(0), Increasing(0), Slope(1, -2, -0.1)], {"num_knots": 3}),
    "curved": ([Convex(0, 1), Increasing(0), Decreasing(1, 2), Concave(2), Bounded(-1, 1)], {}),
    "concave sum": ([Concave(), Bounded(lower=0)], {"block_size": 1}),
}
each_layer = pytest.mark.parametrize("name", LAYERS)


def make(name, **options):
    constraints, own = LAYERS[name]
    return ShapeConstrainedLayer(3, 2, constraints, **{"dtype": torch.float64, **own, **options})


def scrambled(name, **options):
    layer = make(name, **options)
    layer.weight.data.copy_(randn(*layer.weight.shape))
    return layer


def violation(layer, lines=20):
    box = unit_cube(layer.in_features).to(layer.weight.device)
    return worst_violation(lambda X: layer(X).movedim(-1, 0), layer.constraints, box, lines, 9)


def live_bytes():
    gc.collect()
    return sum(o.numel() * o.element_size() for o in gc.get_objects() if type(o) is torch.Tensor)


@each_layer
@pytest.mark.slow
def test_a_thousand_wild_steps_against_the_shape(name):
    layer, X = make(name), rand(64, 3)
    y = (5 * (X[:, 1] - X[:, 0]) + 3 * torch.sin(9 * X[:, 0]) - X[:, 2])[:, None]
    optimiser = torch.optim.Adam(layer.parameters(), 1.0)
    for step in range(1000):
        train(layer, lambda: (layer(X) - y).square().mean(), 1, optimiser=optimiser)
        assert violation(layer, lines=4) < 1e-9
        if step == 100:
            early = live_bytes()
    assert live_bytes() <= early + 10_000


def test_the_qp_back_ends_agree_on_values_and_gradients(solver, device):
    X = rand(9, 3).to(device)
    results = []
    for layer in (scrambled("convex", solver=solver, device=device), scrambled("convex", solver="daqp", device=device)):
        results.append([layer(X), *torch.autograd.grad(layer(X).sin().sum(), layer.weight)])
    close(torch.cat([r.flatten() for r in results[0]]), torch.cat([r.flatten() for r in results[1]]), 1e-7)


@each_layer
def test_any_batch_shape_and_exact_gradients_in_the_inputs(name):
    layer, X = scrambled(name), rand(2, 4, 3)
    close(layer(X)[1, 2], layer(X[1, 2]), 1e-14)
    assert layer(X[:0]).shape == (0, 4, 2) and violation(layer) < 1e-9
    assert torch.autograd.gradcheck(layer, [X.requires_grad_()])


@pytest.mark.parametrize("route", ["auto", "daqp"])
def test_it_leaves_the_boundary_and_reaches_the_isotonic_regression(route):
    layer = ShapeConstrainedLayer(1, 1, [Increasing(), Bounded(0, 3)], num_knots=12, solver=route, dtype=torch.float64)
    X, optimiser = even(12)[:, None], torch.optim.Adam(layer.parameters(), 0.05, betas=(0.9, 0.9))
    train(layer, lambda: (layer(X) + 1 + 3 * X).square().mean(), 150, optimiser=optimiser)
    close(layer(X), 0.0, 0.05)
    y = 0.5 + 2 * X + 0.4 * randn(12, 1)
    for rate in (0.05, 0.003):
        optimiser.param_groups[0]["lr"] = rate
        train(layer, lambda: (layer(X) - y).square().mean(), 250, optimiser=optimiser)
    close(layer(X)[:, 0], IsotonicRegression(y_min=0, y_max=3).fit_transform(X[:, 0], y[:, 0]), 0.02)


@pytest.mark.parametrize(("knots", "gap"), [(5, 0.002), (9, 0.08)])  # it converges more slowly on fine grids
@pytest.mark.slow
def test_the_closed_form_for_curvature_trains_nearly_as_well_as_the_qp(knots, gap):
    X, losses = rand(200, 2), []
    y = ((X[:, 0] + X[:, 1] - 0.8).abs() + 0.3 * torch.sin(6 * X[:, 0]) * X[:, 1])[:, None]
    for route in ("auto", "daqp"):
        layer = ShapeConstrainedLayer(2, 1, [Convex()], num_knots=knots, solver=route, dtype=torch.float64)
        for rate in (0.02, 0.002):
            loss = train(layer, lambda layer=layer: (layer(X) - y).square().mean(), 200, rate=rate)
        losses.append(loss)
        assert violation(layer) < 1e-9
    assert losses[0] - losses[1] < gap * y.var() and losses[1] < 0.1 * y.var()


@each_layer
def test_refinement_keeps_the_function_and_state_dicts_follow_it(name):
    layer, X = scrambled(name), rand(50, 3)
    before, fresh = layer(X), make(name)
    layer.refine(optimizer=None)
    layer.refine(layer.basis.merge(0, 2).insert(1, 0.1), optimizer=None)
    close(layer(X), before, 1e-8)
    optimiser = torch.optim.Adam(fresh.parameters(), 1e-3)
    fresh.load_state_dict(layer.state_dict())
    close(fresh(X), before, 1e-8)
    train(fresh, lambda: fresh(X).square().mean(), 30, optimiser=optimiser)
    assert fresh(X).square().mean() < before.square().mean()


def test_the_optimiser_goes_on_through_growth_to_the_papers_function():
    layer, X = ShapeConstrainedLayer(2, 1, [Increasing()], num_knots=3), rand(512, 2).float()
    optimiser = torch.optim.Adam(layer.parameters(), 0.02)
    for _ in range(3):
        layer.refine(optimizer=optimiser)
        train(layer, lambda: (layer(X)[:, 0] - toy2d(X)).square().mean(), 150, optimiser=optimiser)
    assert optimiser.state[layer.weight]["step"] == 450
    with torch.no_grad():
        assert accuracy(lambda X: layer(X)[:, 0], toy2d, 2)[0] < 1e-3


@pytest.mark.parametrize(
    ("kind", "options"),
    [(torch.optim.Adam, {}), (torch.optim.Adamax, {}), (torch.optim.RMSprop, {"centered": True, "momentum": 0.5})],
)
def test_growth_does_not_slow_an_adaptive_optimiser(kind, options):
    X, moved = rand(2000, 3), []
    for grow in (False, True):
        layer = ShapeConstrainedLayer(3, 1, num_knots=2, block_size=2, dtype=torch.float64)
        optimiser = kind(layer.parameters(), 1e-3, **options)
        train(layer, lambda layer=layer: layer(X).mean(), 50, optimiser=optimiser)
        for _ in range(2 * grow):
            layer.refine(optimizer=optimiser)
        before = layer(X).mean().item()
        moved.append(before - train(layer, lambda layer=layer: layer(X).mean(), 20, optimiser=optimiser))
    assert moved[1] == pytest.approx(moved[0], rel=0.15)
    layer.refine(layer.basis.merge(0, 2), optimizer=optimiser)
    assert train(layer, lambda: layer(X).mean(), 3, optimiser=optimiser) < before


def test_the_penalty_makes_the_optimum_the_gps_map():
    X, basis, covar = rand(12, 1), HatBasis({0: even(5)}), kernel([0.3], nu=1.5)
    y = X[:, 0] + 0.5 * randn(12)
    layer = ShapeConstrainedLayer(1, 1, [Increasing()], basis=basis, covar_module=covar, dtype=torch.float64)
    for rate in (0.03, 0.001):
        train(layer, lambda: (layer(X)[:, 0] - y).square().sum() / 2 + 0.25 * layer.penalty(), 250, rate=rate)
    close(layer.coefficients[0], fixed_model(X, y, [Increasing()], basis, covar, 0.25).coefficients, 0.01)


@pytest.fixture(scope="module")
def fitted():
    X = rand(60, 4)
    y = 100 + 20 * X[:, 0] * X[:, 1] + 10 * X[:, 3].sqrt() + 0.2 * randn(60)
    return fit(X, y, [Increasing(0, 1), Concave(3), Bounded(lower=100)])


def test_a_layer_made_from_a_fit_starts_as_its_map(fitted):
    layer, X = ShapeConstrainedLayer.from_model(fitted, dtype=torch.float64), rand(40, 4)
    close(layer(X)[:, 0], fitted.predict(X), 1e-8)
    assert layer.penalty() < fitted.basis.size


@pytest.mark.slow
def test_exported_modules_run_without_the_package(fitted, tmp_path):
    X, layer = 1.2 * rand(50, 4) - 0.1, ShapeConstrainedLayer.from_model(fitted, dtype=torch.float64)
    for name, source in (("model", fitted), ("layer", layer)):
        program = torch.export.export(source.freeze(), (X[:5],), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
        torch.export.save(program, tmp_path / f"{name}.pt2")
    torch.save(X, tmp_path / "X.pt")
    script = (
        "import sys, torch; X = torch.load('X.pt');"
        "torch.save([torch.export.load(f'{n}.pt2').module()(X) for n in ('model', 'layer')], 'y.pt');"
        "assert not {'torchmaxmod', 'daqp', 'gpytorch'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for actual, expected in zip(torch.load(tmp_path / "y.pt"), (fitted.predict(X), layer(X)), strict=True):
        close(actual, expected, 1e-11)


@pytest.mark.parametrize("name", ["monotone", "convex"])
def test_float32_autocast_copies_and_compile(name):
    layer = scrambled(name)
    network, X = (
        nn.Sequential(nn.Linear(5, 3), nn.Sigmoid(), copy.deepcopy(layer).to(torch.float32)),
        rand(8, 5).float(),
    )
    expected = network(X)
    assert expected.dtype == torch.float32 and network[2].basis.knots[0].dtype == torch.float64
    close(expected, layer(network[:2](X)), 1e-6)
    with torch.autocast("cpu", torch.bfloat16):
        close(network(X), expected, 0.1)
        assert violation(network[2]) < 1e-6
    compiled = torch.compile(network, backend="aot_eager")(X)
    close(compiled, expected, 1e-6)
    close(*(torch.autograd.grad(values.sum(), network[2].weight)[0] for values in (compiled, expected)), 1e-5)


def ridge_problem():
    network, X = nn.Sequential(nn.Linear(4, 1), nn.Sigmoid()).double(), randn(60, 4)
    # The feature starts out rising with y: against the shape the MAP is flat, and gives no gradient.
    network.load_state_dict({"0.weight": X.new_tensor([[0.3, 0.0, 0.0, 0.2]]), "0.bias": X.new_zeros(1)})
    return network, X, torch.tanh(X @ X.new_tensor([1, -1, 0.5, 0]))


@pytest.mark.slow
def test_a_network_trains_for_a_thousand_steps_through_the_map_layer():
    network, X, y = ridge_problem()
    head = MAPLayer(HatBasis({0: even(6)}), [Increasing()])
    both = nn.ModuleList([network, head])
    optimiser = torch.optim.Adam(both.parameters(), 0.03)

    def loss():
        return (head(network(X[:40]), y[:40], network(X[40:])) - y[40:]).square().mean()

    first = train(both, loss, 1, optimiser=optimiser)
    train(both, loss, 99, optimiser=optimiser)
    early = live_bytes()
    assert train(both, loss, 900, optimiser=optimiser) < first / 100 and live_bytes() <= early + 10_000


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.ShapeWarning")
def test_a_deep_kernel_grows_between_rounds():
    network, X, y = ridge_problem()
    model = ConstrainedGP(network(X[:40]).detach(), y[:40], [Increasing()], domain=[0, 1])
    both, grower = nn.ModuleList([network, model]), MaxMod(model)
    optimiser = torch.optim.Adam(both.parameters(), 0.05)

    def loss():
        model.set_train_data(network(X[:40]))
        return (model.predict(network(X[40:])) - y[40:]).square().mean()

    for _ in range(5):
        grower.step()
        last = train(both, loss, 40, optimiser=optimiser)
    assert model.basis.size > 3 and last < 0.005


def test_bad_input_is_named():
    with pytest.warns(MaxModWarning, match=r"Input 0 is mostly outside \[0, 1\]"):
        make("monotone")(100 * rand(32, 3))
    with pytest.raises(ConstraintError, match="names input 7"):
        ShapeConstrainedLayer(3, 1, [Increasing(7)])
    with pytest.raises(InputError, match=r"\.\.\. x 3"):
        make("monotone")(rand(4, 2))
    layer = make("monotone")
    with pytest.raises(InputError, match="does not train this layer"):
        layer.refine(optimizer=torch.optim.SGD(make("monotone").parameters()))
    assert layer.basis.size == 125 == layer.weight.shape[1]

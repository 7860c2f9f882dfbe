"""What users of the layer bring: training under Adam at 0.02, and torch's own tools."""

import copy

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.common import rmse
from tests.helpers import close, even, fit, kernel, rand, randn
from tests.layers.examples import CDF, inputs, make, train, violation
from torchmaxmod import Convex, Increasing, ShapeConstrainedLayer, Slope
from torchmaxmod.errors import InputError

SEEDS = range(3)
KINDS = ["pool", "ranked pool", "grid of CDFs", "grid for each", "pools that differ"]


def fitted(layer, X, y, steps, extra=lambda: 0, **options):
    X, y = X.float(), y.float()
    optimiser = torch.optim.Adam(layer.parameters(), 0.02, **options)
    train(layer, lambda: (layer(X)[:, 0] - y).square().mean() + extra(), steps, optimiser=optimiser)
    return lambda X: layer(X.float())[:, 0].detach()


@pytest.mark.parametrize("seed", SEEDS)
def test_an_idle_fifth_input_loses_no_interaction(seed):
    X = rand(3000, 5, seed=seed)
    f, errors = torch.atan(5 * X[:, 0] * X[:, 1]) + X[:, 2] * 0.5 + X[:, 3].sqrt() * 0.5, []
    for count in (4, 5):
        layer = ShapeConstrainedLayer(count, 1, [Increasing()], seed=seed)
        errors.append(rmse(fitted(layer, X[:2000, :count], f[:2000], 500)(X[2000:, :count]), f[2000:]))
    assert errors[1] < 2 * errors[0]


@pytest.mark.parametrize("shape", [[], [Increasing(0)], [Increasing(0), Convex(2)]], ids=str)
def test_adam_reaches_the_map_under_the_penalty(shape):
    X, layer = rand(3000, 4), ShapeConstrainedLayer(4, 1, shape)
    f = 2 * X[:, 0].sqrt() + torch.sin(6 * X[:, 1]) + 4 * (X[:, 2] - 0.5) ** 2
    predict = fitted(layer, X[:1000], f[:1000] + 0.1 * randn(1000), 300, lambda: 2 * 0.1**2 / 1000 * layer.penalty())
    assert rmse(predict(X[1000:]), f[1000:]) <= 0.11


@pytest.mark.parametrize("count", [2, 6])
def test_a_target_near_300_trains_as_a_standardised_one(count):
    X = rand(1500, count)
    f = 300 + 40 * (X[:, 0] * X[:, 1]).sqrt() + 30 * X[:, -1]
    y, (mean, sd) = (f + 2 * randn(1500))[:1000], (f.mean(), f.std())
    raw = fitted(ShapeConstrainedLayer(count, 1, [Increasing()], output_range=(y.min(), y.max())), X[:1000], y, 500)
    standard = fitted(ShapeConstrainedLayer(count, 1, [Increasing()]), X[:1000], (y - mean) / sd, 500)
    assert rmse(raw(X[1000:]), f[1000:]) < 1.25 * rmse(mean + sd * standard(X[1000:]), f[1000:])


def test_weight_decay_leads_to_the_flattest_function():
    layer, X = ShapeConstrainedLayer(1, 1, [Slope(0, lower=-10, upper=10)]), rand(100, 1) / 2
    close(fitted(layer, X, torch.full((100,), 0.5), 500, weight_decay=0.01)(even(3)[:, None]), 0.5, 0.1)


@pytest.mark.parametrize("count", [1, 2, 6])
def test_an_increasing_layer_of_zeros_is_flat_and_learns(count):
    layer, X = ShapeConstrainedLayer(count, 1, [Increasing()]), rand(200, count)
    nn.init.zeros_(layer.weight)
    close(layer(X), 0.0, 1e-4)
    assert rmse(fitted(layer, X, 2 * X[:, 0], 300)(X), 2 * X[:, 0]) < 0.05


def test_a_cdf_for_each_sample_with_weights_from_a_network():
    layer, network, x = ShapeConstrainedLayer(1, 1, CDF), nn.Linear(3, 5), even(30)[:, None].float()
    weights = network(randn(6, 3).float())[:, None]
    curves = torch.func.vmap(lambda weight: torch.func.functional_call(layer, {"weight": weight}, x))(weights)[..., 0]
    close(curves[:, [0, -1]], torch.tensor([0.0, 1.0]).expand(6, 2), 1e-6)
    assert curves.diff().min() >= 0 and curves.std(0)[15] > 0.01
    assert torch.autograd.grad(curves.sum(), network.weight)[0].abs().max() > 0


class Tf32(TorchDispatchMode):
    """Rounds the factors of each matrix product in float32 to ten bits, as a GPU may."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.__name__.split(".")[0] in ("mm", "bmm", "addmm", "mv") and args[-1].dtype == torch.float32:
            rounded = [(part.contiguous().view(torch.int32) + 4096 & -8192).view(torch.float32) for part in args[-2:]]
            args = (*args[:-2], *rounded)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(("count", "shape"), [(1, [Increasing(), Convex()]), (3, [Increasing()]), (6, [Increasing()])])
def test_reduced_precision_changes_neither_the_shape_nor_the_penalty(count, shape):
    layer = ShapeConstrainedLayer(count, 1, shape, smooth=True)
    layer.weight.data.copy_(randn(*layer.weight.shape) * (rand(*layer.weight.shape) > 0.7))
    expected = layer.penalty()
    with torch.autocast("cpu", torch.bfloat16):
        assert layer.penalty() == expected
    with Tf32():
        assert (torch.ones(1, 1) * 1.0001) @ torch.ones(1, 1) == 1
        assert violation(layer) < 1e-6 and layer.penalty() == expected


def test_a_frozen_module_takes_its_knots_along_and_keeps_them_in_half_precision():
    years, asked = 2000 + 20 * rand(60), even(30, 1995, 2025)[:, None]
    model, other = fit(years, (years - 2000).sqrt(), [Increasing()]), fit(even(9), even(9), extrapolation="flat")
    layers = [
        ShapeConstrainedLayer(1, 1, domain=domain, seed=seed) for seed, domain in enumerate(([2000, 2020], [0, 1]))
    ]
    for source, target in ((model, other), (other, model), layers):
        frozen = target.freeze()
        frozen.load_state_dict(source.freeze().state_dict())
        assert torch.equal(frozen(asked), source.freeze()(asked))
    close(model.freeze().half()(asked), model.predict(asked), 1e-9)
    with pytest.raises(InputError, match="another link"):
        fit(years, years, family="lognormal").freeze().load_state_dict(model.freeze().state_dict())
    flat = other.freeze()
    flat.load_state_dict({"coefficients": 2 * flat.coefficients})  # all that a released one held
    close(flat(asked), 2 * other.freeze()(asked), 1e-12)


def pair(name):
    """A layer with other knots and another range than the second, each in a network."""
    count = make(name).in_features
    domain = [[0] * count, [1, *[1.5] * (count - 1)]]
    return nn.Sequential(make(name, 0.3, domain=domain, output_range=[[3, 4], [9, 8]])), nn.Sequential(
        make(name, output_range=[[0, 1], [1, 2]])
    )


def assert_alike(first, second):
    given = inputs(first[0])
    assert torch.equal(first[0](*given), second[0](*given)) and first[0].basis == second[0].basis
    assert first[0].penalty(*given[1:]) == second[0].penalty(*given[1:])


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("name", KINDS)
def test_a_distributed_checkpoint_holds_the_knots(name, tmp_path):
    saved, loaded = pair(name)
    dcp.save(get_model_state_dict(saved), checkpoint_id=tmp_path)
    dcp.load(state := get_model_state_dict(loaded), checkpoint_id=tmp_path)
    assert_alike(saved, loaded)  # It loads in place.
    set_model_state_dict(loaded, state)
    assert_alike(saved, loaded)


@pytest.mark.parametrize("name", KINDS)
def test_building_on_meta_and_assigning(name):
    saved, plain = pair(name)
    with torch.device("meta"):
        assigned, emptied = (nn.Sequential(make(name)) for _ in range(2))
    assert assigned[0].weight.is_meta and assigned[0](*inputs(assigned[0])).shape == (8, 2)
    for network in (assigned, plain):
        network.load_state_dict(saved.state_dict(), assign=True)
        assert_alike(saved, network)
    emptied.to_empty(device="cpu")[0].reset_parameters()
    assert_alike(emptied, [make(name)])


@pytest.mark.parametrize("use_buffers", [False, True])
@pytest.mark.parametrize("name", ["pool", "grid of CDFs"])
def test_an_average_follows_a_refinement(name, use_buffers):
    network = nn.Sequential(make(name, 0.3))
    averages = [
        AveragedModel(network, use_buffers=use_buffers, multi_avg_fn=own) for own in (None, get_ema_multi_avg_fn(0.9))
    ]
    best, given = copy.deepcopy(network), inputs(network[0])
    for _ in range(2):
        for average in 2 * averages:
            average.update_parameters(network)
            close(average(*given), best(*given), 1e-3)
        network[0].refine(optimizer=None)
    assert averages[1].module[0].basis == network[0].basis
    assert best[0].basis.size < averages[0].module[0].basis.size == network[0].basis.size


@pytest.mark.parametrize("own", [None, kernel([0.3, 0.5])], ids=["default", "own"])
def test_nothing_trains_the_penalty_away(own):
    layer = ShapeConstrainedLayer(2, 1, [Increasing()], covar_module=own).requires_grad_(True)
    before = layer.weight.detach().clone()
    assert [name for name, _ in layer.named_parameters()] == ["weight"]
    expected = layer.penalty().item()
    train(layer, layer.penalty, 5)
    layer.weight.data.copy_(before)
    assert layer.penalty() == expected


def test_a_change_of_type_keeps_the_knots_exact():
    layer, asked = (
        ShapeConstrainedLayer(1, 1, domain=[2000.1, 2000.2], dtype=torch.float64),
        even(9, 2000.1, 2000.2)[:, None],
    )
    layer.weight.data.copy_(randn(1, 5).half())
    assert torch.equal(copy.deepcopy(layer).half().double()(asked), layer(asked))


@pytest.mark.parametrize("name", ["pool", "ranked pool", "grid through a point"])
def test_linear_extrapolation_can_be_assigned_and_goes_on_with_the_slope_at_the_edge(name):
    layer = make(name, 0.3, dtype=torch.float64)
    X = inputs(layer, 1)[0].repeat(3, 1)
    X[:, 0] = torch.tensor([1 - 1e-6, 1, 1 + 1e-6], dtype=torch.float64)
    assert torch.equal(*layer(X)[1:])
    layer.extrapolation = "linear"
    inside, outside = layer(X).diff(dim=0) / 1e-6
    close(outside, inside, 1e-3)


def test_a_weight_that_would_mean_another_function_is_refused():
    shape = [Increasing(0), Convex(0)]
    stored = ShapeConstrainedLayer(1, 1, shape, seed=1)
    for other in (ShapeConstrainedLayer(1, 1, shape, solver="daqp"), ShapeConstrainedLayer(1, 1, shape[:1])):
        with pytest.raises(InputError, match="same constraints and solver"):
            other.load_state_dict(stored.state_dict())
    (reordered := ShapeConstrainedLayer(1, 1, shape[::-1])).load_state_dict(stored.state_dict())
    assert torch.equal(reordered(rand(5, 1)), stored(rand(5, 1)))


@pytest.mark.parametrize("units", [1, 4])
def test_timestamps_are_no_staircase(units):
    seconds = torch.arange(0, 601, 20)[:, None]
    far, near = (ShapeConstrainedLayer(1, 1, domain=[start, start + 600], units=units) for start in (1.7e9, 0))
    close(far(1_700_000_000 + seconds), near(seconds), 1e-5)

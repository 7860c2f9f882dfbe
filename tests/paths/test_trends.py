"""Past the domain: the shape, the slopes, and every way to ask."""

import io

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from matplotlib.figure import Figure

from benchmarks.common import fitted
from tests.helpers import close, even, fit, rand, randn, tensor, through_onnx, worst_violation
from tests.tables import random_basis, random_table
from torchmaxmod import Bounded, Concave, ConstrainedGP, Convex, Decreasing, Increasing, Slope, fit_maxmod
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import InputError
from torchmaxmod.families import FAMILIES
from torchmaxmod.plot import plot_slice
from torchmaxmod.sklearn import MaxModClassifier, MaxModRegressor

X = rand(120, 3)
Y = 2 * X[:, 0] * (1 + X[:, 1]) + torch.sin(3 * X[:, 2]) + 0.02 * randn(120)
OUTSIDE = 5 * rand(40, 3, seed=1) - 2
REACHES = (0.1, 2.0, 100.0)


@pytest.fixture(scope="module")
def model():
    return fit(X, Y, [Increasing(0), Bounded(lower=-1)])


def assert_shape_far_out(model):
    """In every input at once, but for those with levels."""
    has_ends = tensor([not model.problem.columns.type_of(dim).levels for dim in range(model.domain.shape[1])])
    kept = [c for c in model.shape_constraints if isinstance(c, Increasing | Decreasing | Slope | Bounded)]
    for reach in REACHES:
        box = model.domain + reach * has_ends * model.domain.diff(dim=0) * tensor([[-1], [1]])
        points = box[0].lerp(box[1], rand(50, box.shape[1]))
        points = points.where(has_ends > 0, model.train_inputs[0][0])
        for function in (model.predict, lambda X: model.sample(X, 16)):
            values = function(points)
            assert values.isfinite().all()
            assert worst_violation(function, kept, box) <= 1e-8 * max(float(values.abs().max()), 1)
    assert model.posterior(points, True, num_samples=16).quantile([0.05, 0.95]).isfinite().all()


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")
@pytest.mark.parametrize("seed", range(40))
def test_any_table_and_basis_keeps_its_shape_far_out(seed):
    model = random_table(seed)
    model.basis = random_basis(model, seed)
    assert_shape_far_out(model.eval())


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_a_fit_of_every_family_keeps_its_shape_far_out(family):
    latent = 3 * X[:, 0] * (1 - X[:, 1] / 2) - X[:, 1] + torch.sin(4 * X[:, 2]) / 2 + 0.1 * randn(120) - 1
    targets = {
        "binomial": latent + randn(120, seed=1) > 0,
        "beta": latent.sigmoid(),
        "ordinal": latent.round().clamp(-1, 1) + 1,
    }
    y = targets.get(family, (5 * latent.exp()).ceil())
    model = ConstrainedGP(X, y, [Increasing(0), Decreasing(1)], family=family)
    fit_maxmod(model, max_knots=100)
    assert_shape_far_out(model)


@pytest.mark.parametrize("shape", [[Convex(0), Increasing(0)], [Concave(0)], [Slope(0, 0.5, 1.5)]])
def test_a_curve_keeps_its_bend_and_its_slope_limits(shape):
    x = rand(40)
    model = fit(x, x + 0.02 * randn(40), shape)
    for reach in REACHES:
        box = tensor([[-reach], [1 + reach]])
        assert worst_violation(lambda X: torch.cat([model.predict(X)[None], model.sample(X, 32)]), shape, box) < 1e-7


def test_nothing_changes_inside_the_domain_and_nothing_jumps_at_its_ends(model):
    flat = fit(X, Y, [Increasing(0), Bounded(lower=-1)], extrapolation="flat")
    assert torch.equal(model.predict(X), flat.predict(X)) and torch.equal(model.sample(X, 8), flat.sample(X, 8))
    just_past = model.domain + tensor([[-1e-7], [1e-7]])
    close(model.sample(just_past, 8), model.sample(model.domain, 8), 1e-5)


def test_a_point_gets_the_same_draws_whatever_else_is_asked(model):
    alone = torch.cat([model.sample(point[None], 8) for point in OUTSIDE[:5]], 1)
    close(fit(X, Y, [Increasing(0), Bounded(lower=-1)]).sample(OUTSIDE.flip(0), 8).flip(1)[:, :5], alone, 1e-9)


@pytest.mark.parametrize("dim", range(3))
def test_slopes_are_those_of_the_values(model, dim):
    step = 1e-6 * torch.eye(3).double()[dim]
    differences = (model.sample(OUTSIDE + step, 16) - model.sample(OUTSIDE - step, 16)) / 2e-6
    slopes = model.posterior(OUTSIDE, derivative=dim, num_samples=16)
    close(torch.stack([slopes.mean, slopes.variance]), torch.stack([differences.mean(0), differences.var(0)]), 1e-4)


def test_gradients_reach_the_points(model):
    assert torch.autograd.gradcheck(model.predict, OUTSIDE[:6].clone().requires_grad_())


def test_doubt_grows_with_the_distance(model):
    points = torch.stack([tensor([1, 1.2, 2, 5, 20]), *[torch.full((5,), 0.5).double()] * 2], 1)
    assert (model.posterior(points).variance.diff() > 0).all()


def test_solve_for_follows_the_map_and_each_draw():
    x = rand(50)
    model = fit(x, x.sqrt() + 0.01 * randn(50), [Increasing()])
    found = model.solve_for(0, 1.15, num_samples=32)
    close(model.predict(found.value[None]), 1.15, 1e-4)
    reached = found.samples.isfinite()
    close(model.sample(found.samples.nan_to_num(posinf=1.0), 32).diagonal()[reached], 1.15, 1e-4)
    assert reached.sum() > 24 and abs(found.value - 1.15**2) < 0.1


def test_a_frozen_or_saved_model_goes_on_alike(model):
    file = io.BytesIO()
    model.save(file)
    file.seek(0)
    close(model.freeze()(OUTSIDE), model.predict(OUTSIDE), 1e-9)
    close(ConstrainedGP.load(file).sample(OUTSIDE, 8), model.sample(OUTSIDE, 8), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dynamic", [False, True])
def test_trends_and_seasons_are_exported(model, dynamic, tmp_path):
    t = even(240, 0, 20)
    seasonal = fit(t, t / 4 + torch.sin(2 * torch.pi * t) + 0.1 * randn(240))
    for each, points in ((model, OUTSIDE), (seasonal, even(40, -5, 30)[:, None])):
        close(through_onnx(each, points, dynamic, tmp_path), each.predict(points), 1e-5)


def test_the_estimators_go_on():
    x = rand(300, 1).numpy()
    regressor = MaxModRegressor([Increasing(0)]).fit(x, 2 * x[:, 0] + 0.02 * randn(300).numpy())
    low, high = regressor.predict_interval([[1.5]])[0]
    assert low < 3 < high and abs(regressor.predict([[1.5]])[0] - 3) < 0.05
    classifier = MaxModClassifier([Increasing(0)]).fit(x, rand(300, seed=1).numpy() < 0.1 + 0.6 * x[:, 0])
    assert (np.diff(classifier.predict_proba([[1.0], [1.3], [2.0]])[:, 1]) > 0.02).all()


def test_a_loop_can_look_and_fantasise_outside():
    model = fitted(MaxModGP(X[:20], Y[:20, None], [Increasing(0)], seed=0))
    points = OUTSIDE[:8, None].clone().requires_grad_()
    qLogNoisyExpectedImprovement(model, X[:20])(points).sum().backward()
    assert points.grad.isfinite().all() and points.grad.any()
    further = model.condition_on_observations(tensor([[1.5, 0.5, 0.5]]), tensor([[6.0]]))
    assert abs(further.posterior(tensor([[1.5, 0.5, 0.5]])).mean - 6) < 0.3


def test_a_slice_can_be_drawn_past_the_domain(model):
    ax = plot_slice(model, 0, at=X[:1], span=(None, 2), ax=Figure().subplots())
    x, y = next(line for line in ax.lines if line.get_label() == "MAP").get_data()
    assert x[0] == model.domain[0, 0] and x[-1] == 2
    close(y[-1], model.predict([[2.0, *X[0, 1:].tolist()]])[0], 1e-9)
    with pytest.raises(InputError, match="low < high"):
        plot_slice(model, 0, span=(2, 1))


def test_a_convex_fit_stays_in_its_band_far_out():
    x, asked = even(60, 1, 10), tensor([15, 100, 1e4])
    model = fit(x, (x - 4) ** 2 + 0.5 * randn(60), [Convex(0)])
    low, high = model.posterior(asked).quantile([0.2, 0.8])
    assert (low < model.predict(asked)).all() and (model.predict(asked) < high).all()

"""The posterior after a default fit, part by part."""

import numpy as np
import pytest
import scipy.stats
import torch
from sklearn.isotonic import isotonic_regression

from tests.helpers import GOLDEN, assert_shape, close, even, fit, golden_model, rand, randn, tensor
from torchmaxmod import Bounded, ConstrainedGP, Convex, Decreasing, HatBasis, Increasing, Periodic, Slope, Through
from torchmaxmod.basis import mesh
from torchmaxmod.basis.axis import Axis
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import InputError, SamplingWarning, UnsupportedError
from torchmaxmod.gp.batch import log_posteriors
from torchmaxmod.gp.chains import STEPS, run_chains
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.missed import missed_variance
from torchmaxmod.gp.pilot import FreeParameters
from torchmaxmod.gp.prior import anova_prior
from torchmaxmod.kernels.parameters import LENGTH
from torchmaxmod.sampling import projection
from torchmaxmod.sampling.mending import mended
from torchmaxmod.sampling.projection import Projection
from torchmaxmod.sklearn import MaxModClassifier, MaxModRegressor

CPU = torch.device("cpu")
OVERLAPPING = HatBasis([{0: even(6), 1: even(4)}, {0: even(6), 2: even(5)}], smooth=[0, 2])


@pytest.fixture(scope="module")
def curve():
    x = rand(20)
    return fit(x, torch.tanh(4 * x) + 0.1 * randn(20), [Increasing()], domain=[0, 1])


@pytest.mark.parametrize("count", [30, 90], ids=["by rows", "by knots"])
def test_a_batch_of_sets_has_the_log_posteriors_of_a_dense_formula(count):
    X, weights = rand(count, 3), 0.5 + rand(count, seed=1)
    y = X.prod(1) + 0.1 * randn(count)
    free = FreeParameters(fit(X, y).solution().pilot, OVERLAPPING, Data(X, y, weights))
    points, features, expected = tensor(free.start) + 0.2 * randn(4, len(free.start)), OVERLAPPING(X), []
    for point in points:
        pilot = free.pilot_at(point.numpy())
        factors = anova_prior(OVERLAPPING, pilot.kernel, tensor(0.0)).factors
        K = torch.block_diag(*(torch.kron(a.contiguous(), b.contiguous()) for (_, a), (_, b) in factors))
        normal = scipy.stats.multivariate_normal(cov=features @ K @ features.mT + (pilot.noise / weights).diag())
        expected.append(
            normal.logpdf(y - pilot.level) - free.prior_scores(pilot.kernel.raw, point[-2]).square().sum() / 2
        )
    close(log_posteriors(free, points).diff(), tensor(expected).diff(), 1e-7)


def test_the_sets_agree_with_plain_metropolis(curve):
    solution = curve.solution()
    free = FreeParameters(solution.pilot, HatBasis({0: even(12)}, smooth=[0]), solution.gaussian.data)
    low, high = map(tensor, free.box)

    def target(points):
        return log_posteriors(free, points.clamp(low, high)) - (points - points.clamp(low, high)).square().sum(1) / 2

    points, kept = tensor(free.start).expand(64, -1), []
    values = target(points)
    for step in range(240):
        proposed = points + 0.4 * randn(*points.shape, seed=step)
        accepted = rand(64, seed=1000 + step).log() < (new := target(proposed)) - values
        points, values = proposed.where(accepted[:, None], points), new.where(accepted, values)
        kept.append(points)
    expected, found = (part[:, [LENGTH, -2]] for part in (torch.cat(kept[80:]), tensor(run_chains(free, 256, STEPS))))
    close((found.mean(0) - expected.mean(0)) / expected.std(0), 0.0, 0.3)
    close(found.std(0) / expected.std(0), 1.0, 0.2)


class Diagonal:
    def __init__(self, sds):
        self.sds, self.width = sds, len(sds)

    def root(self, white):
        return white * self.sds

    whiten_rows = root


def project(draws, system, sds):
    def squared_norm(changes):
        return float((changes / sds).square().sum(1).mean())

    return Projection(system, Diagonal(sds), squared_norm, draws, 0 * sds, "auto", bool)(draws)


def test_the_projection_of_a_curve_is_its_weighted_isotonic_regression():
    system, sds = InequalitySystem(HatBasis({0: even(15)}), [Increasing(), Bounded(0, 1)], CPU), 0.1 + rand(15)
    draws = even(15) + sds * randn(20, 15) / 2
    expected = [isotonic_regression(draw, sample_weight=sds**-2, y_min=0, y_max=1) for draw in draws]
    close(project(draws, system, sds), tensor(np.array(expected)), 1e-9)


@pytest.mark.parametrize(
    "shape", [[Increasing()], [Convex(0), Bounded(-1, 1)], [Increasing(0), Through([0.5, 0.5], 0.0)]], ids=str
)
def test_the_splitting_comes_close_to_a_qp_for_each_draw(shape, monkeypatch):
    basis = HatBasis({0: even(6), 1: even(5)}, smooth=[0])
    system, sds = InequalitySystem(basis, shape, CPU), 0.2 + 0.2 * rand(30)
    draws = basis.project(lambda X: X.sum(1) - 1) + sds * randn(64, 30)
    exact = project(draws, system, sds)
    monkeypatch.setattr(projection, "SMALL_QP", 0)
    found = project(draws, system, sds)
    assert system.violation(found).max() <= system.tolerance
    assert 0 < (found - exact).norm() < 0.2 * (draws - exact).norm()


@pytest.mark.parametrize(("knots", "is_solved"), [(10, True), (20, False)])
def test_where_the_splitting_fails_only_a_small_basis_gets_a_qp_for_each_draw(knots, is_solved, monkeypatch):
    basis = HatBasis({0: even(knots), 1: even(knots)})
    system, sds = InequalitySystem(basis, [Increasing(0)], CPU), 0.2 + 0.2 * rand(basis.size)
    monkeypatch.setattr(projection.Projection, "_by_splitting", lambda *_: None)
    assert (project(sds * randn(4, basis.size), system, sds) is not None) == is_solved


@pytest.mark.parametrize(("least", "ratio"), [(0.03, 10), (0.02, 3)])  # A stiffer splitting suits only the first.
def test_draws_that_lie_many_sds_outside_still_end_near_their_projections(monkeypatch, least, ratio):
    basis = HatBasis({0: even(40), 1: even(3)})
    system, sds = InequalitySystem(basis, [Increasing()], CPU), least * ratio ** rand(120)
    draws = basis.project(lambda X: X.sum(1) + (9 * X[:, 0]).sin()) + sds * randn(64, 120)
    monkeypatch.setattr(projection, "SMALL_QP", 10**6)
    exact = project(draws, system, sds)
    monkeypatch.setattr(projection, "SMALL_QP", 0)
    assert ((project(draws, system, sds) - exact) / sds).square().mean().sqrt() < 0.5


def test_balancing_keeps_the_function_and_gives_each_block_its_shape():
    system, X = InequalitySystem(OVERLAPPING, [Increasing(0)], CPU), rand(50, 3)
    trade = torch.cat([randn(6, 1).expand(6, 4).flatten(), -randn(6, 1).expand(6, 5).flatten()])
    function = (OVERLAPPING.project(lambda X: X[:, 0] * (1 + X[:, 1] + X[:, 2])) + trade)[None]
    balanced, divided = system.balanced(function), system.varied(True)
    close(OVERLAPPING.evaluate(balanced, X), OVERLAPPING.evaluate(function, X), 1e-12)
    assert divided.violation(function) > 0.1 and divided.violation(balanced) <= system.tolerance


@pytest.mark.parametrize("bounds", [(-0.5, None), (None, 3.0), (2.0, 2.5)])
def test_mending_gives_overlapping_blocks_their_shape_and_then_leaves_them(bounds):
    shape = [Increasing(0, 1), Convex(2), Bounded(*bounds)]
    system = InequalitySystem(OVERLAPPING, shape, CPU, loc=2.0, scale=3.0, divided=True)
    found = mended(randn(20, OVERLAPPING.size), system)
    assert system.violation(found).max() <= system.tolerance
    close(mended(found, system), found, 1e-9)


@pytest.mark.parametrize(
    "shape",
    [
        [Decreasing(0, on=(0, 0.25)), Convex(1), Decreasing(1), Bounded(-1)],
        [Increasing(0, on=(None, 0.5)), Decreasing(0, on=(0.5, None)), Increasing(1, on=(0.25, 0.75)), Bounded(0, 1)],
        [Increasing(0, on=(0, 0.25)), Increasing(0, on=(0.5, 0.75)), Increasing(2)],
        [Slope(0, 1, 2, on=(0.25, 0.75)), Increasing(0), Slope(1, upper=-1, on=(0.5, 1)), Convex(2)],
    ],
)
def test_mending_keeps_slopes_on_a_stretch_and_leaves_the_rest_free(shape):
    basis = HatBasis([{0: even(9), 1: even(5), 2: even(4)}], smooth=[2])
    system, draws = InequalitySystem(basis, shape, CPU), randn(10, basis.size)
    assert system.violation(mended(draws, system)).max() <= system.tolerance
    nearest = project(draws, system, torch.ones_like(draws[0]))
    close(mended(nearest, system), nearest, 1e-8)


def test_draws_that_cannot_be_projected_are_truncated_ones_with_a_warning(curve, monkeypatch):
    monkeypatch.setattr(Projection, "__call__", lambda *_: None)
    with pytest.warns(SamplingWarning, match='method="truncated"'):
        assert (curve.sample(even(30), 64, seed=9).diff() > -1e-9).all()


def test_the_truncated_posterior_is_the_fitted_gaussian_cut_down():
    x, basis = rand(20), HatBasis({0: even(7)})
    curve = fit(x, torch.tanh(4 * x) + 0.1 * randn(20), [Increasing()], basis=basis)
    gaussian, X = curve.solution().gaussian, even(7)
    free = gaussian.mean + gaussian.root(randn(200_000, gaussian.width))
    kept = curve.answers().paths()(free[curve.solution().system.violation(free) <= 0], X[:, None])
    found = curve.posterior(X, num_samples=4096, method="truncated")
    close((found.mean - kept.mean(0)) / kept.std(0), 0.0, 0.15)
    close(found.variance.sqrt() / kept.std(0), 1.0, 0.08)
    assert not found.diagnostics.projected and curve.posterior(X).diagnostics.projected


def test_a_kernel_of_ones_own_gets_the_truncated_posterior():
    model = golden_model(GOLDEN[1])
    assert torch.equal(model.sample(even(5), 32), model.sample(even(5), 32, method="truncated"))
    with pytest.raises(InputError, match="method.*auto.*truncated"):
        model.sample(even(5), 32, method="projected")


def test_a_saved_model_makes_the_same_draws(curve, tmp_path):
    curve.save(tmp_path / "model.pt")
    close(ConstrainedGP.load(tmp_path / "model.pt").sample(even(9), 16), curve.sample(even(9), 16), 1e-9)


def test_equalities_condition_the_draws_smoothly():
    x = 0.3 + 0.4 * rand(15)
    model = fit(x, torch.sin(6 * x) + 0.05 * randn(15), [Periodic(0), Through(0.1, 0.5)], domain=[0, 1])
    sds = model.sample([0.1, 0.105, 0.2], 256).std(0)
    assert sds[0] < 1e-9 and sds[1] < sds[2] / 4
    assert_shape(model)


@pytest.mark.parametrize("options", [{}, {"train_Yvar": 0.3**2}], ids=["learnt", "overstated"])
def test_plain_noise_is_not_taken_for_function(options):
    for seed in range(4):
        X = rand(150, 2, seed=seed)
        solution = fit(X, X.sum(1).square() + 0.1 * randn(150, seed=seed), **options).solution()
        assert missed_variance(solution.gaussian, solution.problem, solution.noise_share).variance == 0


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")
def test_rows_that_a_link_cannot_reach_leave_the_other_bands_narrow():
    X, points = rand(100, 2, seed=1), 0.4 + 0.5 * rand(50, 2, seed=2)
    y, truth = (2.5 * rows[:, 0] + rows[:, 1] - 0.6 for rows in (X, points))
    low, high = fit(X, y, [Increasing(0)], link="log").posterior(points).quantile([0.05, 0.95])
    assert y.min() < 0 and (high - low).max() < y.std() / 2
    assert ((low < truth) & (truth < high)).double().mean() > 0.8


@pytest.mark.parametrize(("family", "seed"), [("student", 1), ("gaussian", 2)])
def test_bands_stay_on_the_scale_of_y_when_the_whole_fit_sinks_to_zero(family, seed):
    x = rand(40, seed=seed)
    y = 0.7 - 8 * (x - 0.4) ** 2 + 0.2 * randn(40, seed=seed)
    low, high = fit(x, y, [Increasing(0)], family=family, link="log").posterior(x).quantile([0.05, 0.95])
    assert (high - low).median() < y.max() - y.min()


def test_graded_meshes_keep_a_spline_steady():
    for seed in range(20):
        knots = mesh.graded(np.r_[0, np.sort(10 ** (-5 * rand(6, seed=seed).numpy())), 1])
        assert Axis(tensor(knots), True).overshoot < 20 and len(knots) < 60


def grouped(family):
    X = torch.stack([rand(60), (torch.arange(60) % 3).double()], 1)
    y = (X[:, 0] * (1 + X[:, 1]) + 0.1 * randn(60)).exp()
    return X, y, fit(X, y, [Increasing(0)], categorical=[1], family=family)


@pytest.mark.parametrize("family", ["gaussian", "lognormal"])
@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")
def test_the_average_is_the_mean_over_the_levels_of_each_draw(family):
    X, _, model = grouped(family)
    at_levels = torch.stack([X[:5].index_fill(1, torch.tensor([1]), level) for level in range(3)])
    draws, found = model.sample(at_levels, 64).mean(1), model.posterior(X[:5], num_samples=64, average=[1])
    close(found.mean, draws.mean(0), 1e-9)
    close(found.variance, draws.var(0), 1e-9)
    slopes = model.posterior(at_levels, num_samples=64, derivative=0).mean.mean(0)
    close(model.posterior(X[:5], num_samples=64, derivative=0, average=[1]).mean, slopes, 1e-9)
    for options, message in (
        ({"average": [0]}, "x0, which has no levels"),
        ({"average": 1}, "lists columns"),
        ({"average": [1], "observation_noise": True}, "never observed"),
    ):
        with pytest.raises(InputError, match=message):
            model.posterior(X, **options)


def test_the_adapters_take_the_average_and_the_method(tmp_path):
    X, y, model = grouped("lognormal")
    options = {"categorical": [1], "num_samples": 32}
    regressor = MaxModRegressor([Increasing(0)], family="lognormal", **options).fit(X.numpy(), y.numpy())
    for asked in ({"average": [1]}, {"method": "truncated"}):
        expected = model.posterior(X[:4], num_samples=32, **asked).quantile([0.05, 0.95]).mT
        close(tensor(regressor.predict_interval(X[:4].numpy(), observation_noise=False, **asked)), expected, 1e-8)
    classifier = MaxModClassifier([Increasing(0)], **options).fit(X.numpy(), (y > 2.5).numpy())
    assert np.ptp(classifier.predict_interval([[0.5, 0], [0.5, 2]], average=[1]), axis=0).max() < 1e-12

    loop = MaxModGP(X, y[:, None], [Increasing(0)], cat_dims=[1], num_samples=32, seed=0, method="truncated")
    loop.load_state_dict(fit(X, y.log(), [Increasing(0)], categorical=[1]).state_dict())
    loop.set_train_data(targets=y.log())
    expected = ConstrainedGP.posterior(loop, X[:4], num_samples=32, average=[1], method="truncated").mean
    close(loop.posterior(X[:4], average=[1]).mean[:, 0], expected, 1e-9)
    loop.save(tmp_path / "loop.pt")
    assert MaxModGP.load(tmp_path / "loop.pt").method == "truncated"
    with pytest.raises(UnsupportedError, match="fantasy has no posterior of slopes or averages"):
        loop.condition_on_observations(X[None, :1], y[None, :1, None]).posterior(X[:4], average=[1])

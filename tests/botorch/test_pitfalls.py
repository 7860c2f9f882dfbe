"""Uses of BoTorch that once gave a wrong answer in silence, or a raw error."""

import pickle

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLowerBoundMaxValueEntropy
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from botorch.utils.types import DEFAULT

from benchmarks.common import fitted
from tests.helpers import close, even, rand, randn, tensor
from torchmaxmod import Bounded, Concave, ConstrainedGP, HatBasis, Increasing
from torchmaxmod.botorch import MaxModGP, patches
from torchmaxmod.errors import InputError

X = rand(12, 2)
Y = -(X - 0.4).square().sum(1, keepdim=True) + 0.02 * randn(12, 1)


def test_a_row_without_its_noise_gets_the_usual_one_in_units_of_y():
    y = 1000 * X.sum(1, keepdim=True).exp() * (1 + 0.08 * randn(12, 1))
    model = fitted(MaxModGP(X, y, [Increasing()], (0.08 * y) ** 2, family="lognormal", seed=0))
    point = tensor([[0.3, 0.3]])
    new = 1.2 * model.posterior(point).mean
    implied, stated = (
        model.condition_on_observations(point, new, noise).posterior(point) for noise in (None, (0.08 * new) ** 2)
    )
    close(implied.mean / stated.mean, 1.0, 1e-3)
    close(implied.variance / stated.variance, 1.0, 0.02)


@pytest.mark.parametrize("q", [1, 3])
def test_a_weighted_sum_of_a_list_keeps_the_bounds(q):
    model = ModelListGP(*(fitted(MaxModGP(X, Y.clamp_max(0), [Bounded(upper=0)], seed=seed)) for seed in (0, 1)))
    points, transform = 0.4 + 0.05 * randn(4, q, 2), ScalarizedPosteriorTransform(tensor([1.0, 2.0]), 5.0)
    posterior = model.posterior(points, posterior_transform=transform)
    samples = posterior.rsample(torch.Size([2000]))
    assert samples.shape == (2000, 4, q, 1) and 4.99 < samples.max() <= 5
    close(posterior.mean[..., 0], 5 + model.posterior(points).mean @ tensor([1.0, 2.0]), 1e-12)


def test_lists_of_plain_models_are_left_alone():
    plain = ModelListGP(SingleTaskGP(X, Y), SingleTaskGP(X, Y))
    transform = ScalarizedPosteriorTransform(tensor([1.0, 2.0]))
    assert type(plain.posterior(X[:3], posterior_transform=transform)) is GPyTorchPosterior
    with pytest.warns(UserWarning, match="Something has changed"):
        assert not patches.is_as_expected(False, "Something")


def test_botorchs_own_defaults_are_taken():
    given, plain = (
        fitted(MaxModGP(X, Y, outcome_transform=DEFAULT, cat_dims=None, seed=0)),
        fitted(MaxModGP(X, Y, seed=0)),
    )
    close(given.posterior(X).mean, plain.posterior(X).mean, 1e-12)


@pytest.mark.parametrize("shape", [[], [Concave()], [Bounded(upper=0.05)]])
def test_max_value_entropy_ranks_points_as_it_does_for_a_plain_gp(shape):
    torch.manual_seed(0)
    models, points = (MaxModGP(X, Y, shape, seed=0), SingleTaskGP(X, Y)), rand(200, 1, 2, seed=3)
    with torch.no_grad():
        models = [torch.enable_grad()(fitted)(model) for model in models]
        ours, plain = (qLowerBoundMaxValueEntropy(model, rand(300, 2, seed=4))(points) for model in models)
    assert ours.max() > plain.max() / 5
    if shape and isinstance(shape[0], Concave):  # That rules out most of the places which a plain GP finds promising.
        assert plain[ours.argmax()] > plain.quantile(0.8)
    else:
        assert torch.corrcoef(torch.stack([ours, plain]))[0, 1] > 0.6


@pytest.mark.parametrize("surprise", [-3.0, 3.0])
def test_a_fantasy_that_presses_on_the_shape_moves_as_exact_conditioning_does(surprise):
    rows, line = tensor([0.0, 0.05, 0.1, 0.15, 0.85, 0.9, 0.95, 1.0])[:, None], even(21)[:, None]
    y = (rows > 0.5).double() + 0.02 * randn(8, 1)
    model, point = fitted(MaxModGP(rows, y, [Increasing()], seed=0)), tensor([[0.4]])
    before = model.posterior(point)
    new = (before.mean + surprise * before.variance.sqrt()).clamp(0.02, 0.98)
    exact, fantasy = (
        model.condition_on_observations(x, y).posterior(line).mean.flatten()
        for x, y in ((point, new), (point[None], new[None]))
    )
    moved = exact - model.posterior(line).mean.flatten()
    assert fantasy.diff().min() > -1e-9 and (fantasy - exact).norm() < 0.35 * moved.norm()


def test_a_bound_changes_a_loops_draws_only_where_they_pass_it():
    X, at = rand(20, 2), rand(50, 1, 2, seed=1).requires_grad_()
    Y = torch.sigmoid(3 * X[:, :1] + 2 - 25 * (X[:, 1:] - 0.4).square())
    model = fitted(MaxModGP(X, Y, [Bounded(0, 1), Increasing(0)], seed=0))
    values = model.posterior(at).values
    assert values.min() == 0 and values.max() == 1 and 0.02 < (values == 1).double().mean() < 0.5
    slopes = model.posterior(at, derivative=0).values
    assert slopes.min() > -1e-8
    close(slopes.mean(0), torch.autograd.grad(values.mean(0).sum(), at)[0][..., 0], 1e-8)
    fantasy = model.condition_on_observations(at[:1].detach(), Y.new_full((1, 1, 1), 2.0))
    assert 0 <= fantasy.posterior(at).values.min() <= fantasy.posterior(at).values.max() <= 1


def test_the_bank_follows_its_seed_and_its_size():
    X = rand(12, 2)
    model = fitted(MaxModGP(X, X.prod(1, keepdim=True), [Bounded(0, 1)], num_samples=32, seed=0))
    first = model.posterior(X).values
    model.seed, model.num_samples = 1, 48
    assert (len(first), len(model.posterior(X).values)) == (32, 48)
    with pytest.raises(InputError, match="seed"):
        model.seed = -1
        model.posterior(X)


RISE = 0.45 * even(10)[:, None]


def near_its_bound(**options):
    return fitted(MaxModGP(RISE, (2.1 * RISE + 0.02 * randn(10, 1)).clamp(0, 1), [Bounded(0, 1)], seed=0, **options))


@pytest.mark.parametrize("seed", range(3))
def test_under_a_bound_an_observation_is_worth_most_where_there_are_no_rows(seed):
    values = (0.9 * torch.tanh(5 * RISE) + 0.02 * randn(10, 1, seed=seed)).clamp(0, 1)
    model, grid = fitted(MaxModGP(RISE, values, [Bounded(0, 1)], seed=0)), even(41)[:, None]
    before, sampler = model.posterior(grid), SobolQMCNormalSampler(torch.Size([32]), seed=0)
    useless = model.fantasize(grid[None, :1], sampler, observation_noise=tensor([[1e12]])).posterior(grid)
    close(useless.mean[:, 0].mean(0), before.mean, 1e-6)
    close(useless.variance[0, 0], before.variance, 1e-6)
    best = model.fantasize(grid[[0, 32], None], sampler).posterior(grid).mean[..., 0].amax(-1).mean(0)
    assert best[1] > best[0]


@pytest.mark.parametrize("change", ["noise", "kernel", "basis"])
def test_under_a_bound_the_draws_follow_a_change_to_the_model(change):
    model = near_its_bound(num_samples=64)
    with torch.no_grad():
        if change == "noise":
            model.likelihood.noise = 0.25
        elif change == "kernel":
            model.covar_module.raw_variance -= 6
        else:
            model.basis = HatBasis({0: even(3)})
    close(model.posterior(RISE).values, model.sample(RISE, 64), 1e-12)


def test_under_a_bound_the_draws_outlast_a_file_and_a_state_dict(tmp_path):
    model = near_its_bound(num_samples=64)
    model.save(tmp_path / "model.pt")
    other = MaxModGP(RISE, model.train_targets[:, None], [Bounded(0, 1)], seed=0, num_samples=64)
    other.load_state_dict(model.state_dict())
    for each in (other, MaxModGP.load(tmp_path / "model.pt")):
        close(each.posterior(RISE).values, model.posterior(RISE).values, 1e-9)


@pytest.mark.slow  # On its first use BoTorch compiles this acquisition's C++ extension.
def test_in_a_mixed_list_a_point_of_the_baseline_gains_nothing():
    torch.manual_seed(0)
    variances, other = torch.full_like(Y, 0.0025), -(X - 0.7).square().sum(1, keepdim=True)
    both = ModelListGP(fitted(SingleTaskGP(X, Y, variances)), fitted(MaxModGP(X, other, [], variances, seed=0)))
    sampler = SobolQMCNormalSampler(torch.Size([64]), seed=0)
    gain = qLogNoisyExpectedHypervolumeImprovement(both, [-1.0, -1.0], X, sampler=sampler, prune_baseline=False)
    with torch.no_grad():
        assert gain(X[:, None]).exp().max() < 0.01 * gain(rand(30, 1, 2, seed=3)).exp().max()


def test_the_domain_is_the_bounds_of_a_transform_whatever_its_centre():
    bounds = tensor([[0.0, 0.0], [10.0, 10.0]])
    close(MaxModGP(4 * X + 1, Y, input_transform=Normalize(2, bounds=bounds, center=0.0)).domain, bounds, 1e-12)


def test_every_output_gets_the_categories_of_a_generator():
    coded = torch.cat([X[:, :1], (torch.arange(12) % 3)[:, None]], 1)
    members = MaxModGP(coded, Y.repeat(1, 2), cat_dims=iter([1])).models
    assert [list(each.problem.columns.categories) for each in members] == [[1], [1]]


def test_the_plain_model_points_to_the_adapters():
    model = ConstrainedGP(X, Y)
    with pytest.raises(AttributeError, match="MaxModGP"):
        LogExpectedImprovement(model, 0.0)
    with pytest.raises(AttributeError, match="fit_maxmod"):
        model.fit()


def test_a_level_in_percent_is_refused():
    with pytest.raises(InputError, match="between 0 and 1"):
        near_its_bound(num_samples=32).posterior(RISE).quantile(tensor(95.0))


def test_a_model_conditioned_in_inference_mode_can_be_fitted_and_differentiated():
    model, at = fitted(MaxModGP(X, Y, [Concave()], num_samples=32)), X[:3].clone().requires_grad_()
    with torch.inference_mode():
        model = model.condition_on_observations(X[:1] / 2, Y[:1])
    assert torch.autograd.grad(fitted(model).posterior(at).mean.sum(), at)[0].abs().max() > 0


def test_thompson_paths_can_be_pickled_and_cast():
    paths = draw_matheron_paths(near_its_bound(num_samples=32), torch.Size([3]))
    close(pickle.loads(pickle.dumps(paths)).float()(RISE), paths(RISE), 0)

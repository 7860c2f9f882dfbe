"""Warm starts, fantasies, several outputs, categories and families, on real BoTorch objects."""

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Standardize
from botorch.models.utils.gpytorch_modules import get_gaussian_likelihood_with_lognormal_prior
from botorch.optim import optimize_acqf_mixed
from botorch.posteriors import PosteriorList
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import spearmanr

from benchmarks.common import fitted
from benchmarks.problems import design, unit_cube
from tests.helpers import close, even, rand, randn, tensor
from torchmaxmod import Concave, HatBasis, Increasing
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import InputError, MaxModWarning

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
X = design(15, 2)
Y = -(X - tensor([0.3, 0.7])).square().sum(1, keepdim=True) + 0.005 * randn(15, 1)
COST = X[:, :1] + X[:, 1:].square() + 0.005 * randn(15, 1)
LINE = torch.stack([even(21), torch.full((21,), 0.4)], 1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="module")
def both():
    return fitted(MaxModGP(X, torch.cat([Y, COST], 1), [[Concave()], [Increasing()]], seed=0))


@pytest.mark.parametrize("keep_transforms", [True, False])
def test_a_warm_start_keeps_the_new_search_space(keep_transforms):
    x = even(8)[:, None]
    y = torch.sin(4 * x) + 0.01 * randn(8, 1)
    old, cold = (fitted(MaxModGP(x, y, domain=[[0.0], [end]], seed=0)) for end in (1.0, 2.0))
    warm = MaxModGP(x, y, domain=[[0.0], [2.0]], seed=0)
    warm.load_state_dict(old.state_dict(), keep_transforms=keep_transforms)
    assert fitted(warm).domain[1] == 2
    close((warm.posterior(tensor([[2.0]])).variance / cold.posterior(tensor([[2.0]])).variance).sqrt(), 1.0, 0.25)


def test_botorchs_likelihood_counts_in_standardised_targets_under_standardize(tmp_path):
    def error(size, **options):
        likelihood = get_gaussian_likelihood_with_lognormal_prior()
        model = fitted(MaxModGP(X, size * Y, [Concave()], likelihood=likelihood, seed=0, **options))
        model.save(tmp_path / "model.pt")
        close(MaxModGP.load(tmp_path / "model.pt").predict(X), model.predict(X), 0)
        return (model.predict(X) / size - Y[:, 0]).square().mean().sqrt() / Y.std()

    small, usual = (error(size, outcome_transform=Standardize(1)) for size in (1e-3, 1.0))
    close(small, usual, 1e-3)
    assert small < 0.05
    with pytest.warns(MaxModWarning, match="no noise variance below"):
        error(1e-3)


@pytest.fixture(scope="module")
def twins():
    """A plain GP, and the same prior on fine knots."""
    y = torch.sin(5 * X[:, :1]) * torch.cos(3 * X[:, 1:]) + 0.05 * randn(15, 1)
    y, variance = (y - y.mean()) / y.std(), torch.full((15, 1), 0.01).double()
    exact = fitted(SingleTaskGP(X, y, variance, outcome_transform=None))
    modules = {"covar_module": exact.covar_module, "mean_module": exact.mean_module}
    basis = HatBasis({0: even(14), 1: even(14)}, smooth=[0, 1])
    return exact, MaxModGP(X, y, train_Yvar=variance, basis=basis, seed=0, **modules).eval()


@pytest.mark.parametrize("q", [1, 4])
def test_active_learning_ranks_points_as_the_exact_gp_does(twins, q):
    with torch.no_grad():
        scores = [acq.qNegIntegratedPosteriorVariance(m, design(64, 2))(rand(60, q, 2, seed=3)) for m in twins]
    assert spearmanr(*scores).statistic > 0.95


@pytest.mark.slow
def test_the_knowledge_gradient_is_the_exact_gps(twins):
    grid, points = torch.cartesian_prod(even(15), even(15)), rand(20, 1, 2, seed=4)

    @torch.no_grad()
    def gain(model):
        fantasy = model.fantasize(points, SobolQMCNormalSampler(torch.Size([64]), seed=0))
        return fantasy.posterior(grid).mean.amax((-2, -1)).mean(0) - model.posterior(grid).mean.max()

    exact, ours = map(gain, twins)
    assert (ours - exact).norm() < 0.25 * exact.norm()


def test_two_updates_are_one(twins):
    model, points, values = twins[1], rand(1, 3, 2, seed=5), randn(1, 3, 1)
    at_once = model.condition_on_observations(points, values).posterior(LINE)
    in_turn = model.condition_on_observations(points[:, :1], values[:, :1])
    in_turn = in_turn.condition_on_observations(points[:, 1:], values[:, 1:]).posterior(LINE)
    close(in_turn.mean, at_once.mean, 1e-6)
    close(in_turn.variance, at_once.variance, 1e-6)
    close(at_once.rsample(torch.Size([20_000])).var(0) / at_once.variance, 1.0, 0.1)


def test_a_fantasy_that_contradicts_the_shape_still_has_it(both):
    fantasy = both.models[1].condition_on_observations(LINE[None, [5, 15]], tensor([[[3.0], [-3.0]]]))
    posterior = fantasy.posterior(LINE)
    assert posterior.mean.diff(dim=-2).min() > -1e-9
    assert posterior.rsample(torch.Size([64])).diff(dim=-2).min() > -1e-9


def test_a_list_takes_a_sobol_sampler_and_the_knowledge_gradient(both):
    plain = fitted(SingleTaskGP(X, COST))
    mixed = ModelListGP(both.models[0], plain)
    posterior = mixed.posterior(rand(3, 2, 2))
    samples = SobolQMCNormalSampler(torch.Size([2048]), seed=0)(posterior)
    close((samples.mean(0) - posterior.mean) / posterior.variance.sqrt(), 0.0, 0.1)
    close(samples.var(0) / posterior.variance, 1.0, 0.15)
    objective = GenericMCObjective(lambda Z, X: Z[..., 0] - 0.1 * Z[..., 1])
    for model in (mixed, both):
        points = rand(2, 5, 2).requires_grad_()
        acq.qKnowledgeGradient(model, 4, objective=objective)(points).sum().backward()
        assert points.grad.isfinite().all() and points.grad.abs().max() > 0
    with pytest.raises(NotImplementedError):  # lists without our posteriors are as BoTorch has them
        PosteriorList(plain.posterior(X)).batch_range  # noqa: B018


def test_each_output_has_its_own_shape(both):
    posterior, weights = both.posterior(LINE), tensor([1.0, -2.0])
    samples = posterior.rsample(torch.Size([64]))
    assert samples.shape == (64, 21, 2) and both.num_outputs == 2
    assert samples[..., 0].diff(n=2).max() < 1e-9 and samples[..., 1].diff().min() > -1e-9
    summed = both.posterior(LINE, posterior_transform=ScalarizedPosteriorTransform(weights, 1.0))
    close(summed.mean[:, 0], 1 + posterior.mean @ weights, 1e-12)
    close(summed.rsample(torch.Size([20_000])).var(0) / summed.variance, 1.0, 0.1)
    close(both.subset_output([1]).posterior(LINE).mean, posterior.mean[:, 1:], 0)
    with pytest.raises(InputError, match="one each"):
        MaxModGP(X, torch.cat([Y, COST], 1), [[Concave()]] * 3)


def test_batch_cross_validation():
    x = even(7)[:, None]
    folds = gen_loo_cv_folds(x, x.square() + 0.01 * randn(7, 1))
    result = batch_cross_validation(
        MaxModGP, ExactMarginalLogLikelihood, folds, model_init_kwargs={"constraints": [Increasing()]}
    )
    assert result.posterior.mean.shape == result.posterior.variance.shape == (7, 1, 1)
    close(result.posterior.mean[1:-1], result.observed_Y[1:-1], 0.06)
    assert all(len(model.train_targets) == 6 for model in result.model.models)


def test_categories_have_no_order():
    Z = torch.cat([design(24, 1), (torch.arange(24.0) % 3).double()[:, None]], 1)
    y = -(Z[:, :1] - 0.6).square() + tensor([0.0, 0.5, -0.3])[Z[:, 1:].long()] + 0.005 * randn(24, 1)
    model = fitted(MaxModGP(Z, y, [Concave(0)], cat_dims=[-1], domain=[[0, 0], [1, 2]]))
    levels = [{1: level} for level in (0.0, 1.0, 2.0)]
    point, _ = optimize_acqf_mixed(acq.PosteriorMean(model), model.domain, 1, 2, levels, raw_samples=32)
    close(point[0], [0.6, 1.0], 0.05)


@pytest.mark.parametrize("family", ["lognormal", "binomial"])
def test_a_positive_cost_or_a_yes_or_no_can_be_an_outcome_constraint(both, family):
    Z = design(40, 2)
    y = (3 * Z.sum(1, keepdim=True) - 3 + 0.3 * randn(40, 1)).exp()
    limit = fitted(MaxModGP(Z, (y > 1).double() if family == "binomial" else y, [Increasing()], family=family))
    draws = limit.posterior(LINE).rsample(torch.Size([64]))
    assert draws.min() > 0 and draws.diff(dim=-2).min() > -1e-9
    observed = limit.posterior(LINE, observation_noise=True).rsample(torch.Size([64]))
    assert set(observed.unique().tolist()) == {0, 1} if family == "binomial" else observed.min() > 0
    fantasy = limit.fantasize(rand(2, 1, 2), SobolQMCNormalSampler(torch.Size([3]))).posterior(LINE)
    assert fantasy.mean.min() > 0 and fantasy.mean.diff(dim=-2).min() > -1e-9
    improvement = acq.qLogExpectedImprovement(
        ModelListGP(both.models[1], limit),
        0.0,
        objective=GenericMCObjective(lambda Z, X: Z[..., 0]),
        constraints=[lambda Z: Z[..., 1] - 0.5],
    )
    cheap, dear = improvement(unit_cube(2).clamp(0.2, 0.9)[:, None])
    assert cheap > dear + 2


def test_the_unit_of_the_noise_travels_with_the_state():
    def build(size):
        likelihood = get_gaussian_likelihood_with_lognormal_prior()
        return MaxModGP(X, size * Y, likelihood=likelihood, outcome_transform=Standardize(1))

    model, other = fitted(build(1)), build(10)
    other.load_state_dict(model.state_dict())
    other.set_train_data(X, Y)
    close(other.eval().predict(X), model.predict(X), 1e-12)


def test_several_outputs_have_paths_and_nested_lists_load(both):
    gain, cost = draw_matheron_paths(both, torch.Size([9]))(LINE)
    assert gain.diff(n=2).max() < 1e-9 and cost.diff().min() > -1e-9
    outputs = torch.cat([Y, COST], 1).expand(2, -1, -1)
    old, new = (MaxModGP(X.expand(2, -1, -1), size * outputs) for size in (1, 100))
    new.load_state_dict(old.state_dict())
    assert new.models[1].models[1].problem.scale == old.models[1].models[1].problem.scale

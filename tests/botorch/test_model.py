import copy

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.multi_objective import logei, qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    GenericMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.cross_validation import loo_cv
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize, Warp
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.get_sampler import get_sampler
from botorch.sampling.pathwise import draw_matheron_paths
from botorch.utils.datasets import SupervisedDataset
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood

from benchmarks.common import fitted
from benchmarks.problems import design, unit_cube
from tests.helpers import close, even, rand, randn, tensor, worst_violation
from torchmaxmod import Bounded, Concave, Convex, Increasing
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import UnsupportedError

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # L-BFGS-B reports kinks
BOX, PEAK, X = unit_cube(2), tensor([0.3, 0.7]), design(14, 2)
Y = -(X - PEAK).square().sum(1, keepdim=True) + 0.005 * randn(14, 1)
COST = (X[:, :1] + X[:, 1:].square()) - 0.5


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="module")
def model():
    return fitted(MaxModGP(X, Y, [Concave()], seed=1))


@pytest.fixture(scope="module")
def cost():
    return fitted(MaxModGP(X, COST, [Increasing()], train_Yvar=torch.full_like(COST, 1e-8), seed=2))


def best(acquisition, q=1, **options):
    return optimize_acqf(acquisition, BOX, q, 3, 64, {"maxiter": 30}, retry_on_optimization_warning=False, **options)[0]


ACQUISITIONS = {
    "qLogEI": lambda m, **k: acq.qLogExpectedImprovement(m, Y.max(), **k),
    "qLogNEI": lambda m, **k: acq.qLogNoisyExpectedImprovement(m, X, **k),
    "qUCB": lambda m, **k: acq.qUpperConfidenceBound(m, 0.5, **k),
    "PosteriorMean": acq.PosteriorMean,
}


@pytest.mark.parametrize("make", ACQUISITIONS.values(), ids=ACQUISITIONS)
def test_one_x_scores_the_same_in_every_t_batch_and_the_peak_is_found(model, make):
    acquisition, point = make(model), tensor([[[0.35, 0.66]]])
    scores = acquisition(torch.cat([point, rand(3, 1, 2), point, point]))
    close(scores[[4, 5]], scores[0], 1e-12)
    close(acquisition(point), scores[0], 1e-12)
    close(best(acquisition)[0], PEAK, 0.12)


def test_batches_pending_points_linear_constraints_and_discrete_choices(model):
    make = ACQUISITIONS["qLogNEI"]
    assert best(make(model), q=3).unique(dim=0).shape == (3, 2)
    first = best(make(model))
    assert (best(make(model, X_pending=first)) - first).norm() > 0.01
    limited = best(make(model), inequality_constraints=[(torch.tensor([0, 1]), tensor([-1, -1]), -0.8)])
    close(limited.sum(), 0.8, 1e-3)
    choices = torch.cartesian_prod(even(5), even(5))
    close(optimize_acqf_discrete(make(model), 1, choices)[0], [[0.25, 0.75]], 0)


def test_minimisation_by_posterior_transform():
    model, flip = fitted(MaxModGP(X, -Y, [Convex()])), ScalarizedPosteriorTransform(tensor([-1.0]), 2.0)
    close(model.posterior(X, posterior_transform=flip).mean, 2 - model.posterior(X).mean, 1e-12)
    close(best(acq.qLogNoisyExpectedImprovement(model, X, posterior_transform=flip))[0], PEAK, 0.12)


@pytest.mark.parametrize("kind", [ModelList, ModelListGP])
def test_outcome_constraints_and_hypervolume_over_a_mixed_list(kind, cost, monkeypatch):
    monkeypatch.setattr(logei, "_load_attempted", True, raising=False)  # BoTorch would compile C++ for 40 s
    both = kind(fitted(SingleTaskGP(X, Y, torch.full_like(Y, 1e-6))), cost)
    first = GenericMCObjective(lambda Z, X: Z[..., 0])
    point = best(acq.qLogNoisyExpectedImprovement(both, X, objective=first, constraints=[lambda Z: Z[..., 1]]))[0]
    assert -0.15 < point[0] + point[1] ** 2 - 0.5 < 0.05
    volume = qLogNoisyExpectedHypervolumeImprovement(
        both, [-1.0, -0.5], X, sampler=get_sampler(both.posterior(X), torch.Size([32]))
    )
    assert volume(X[:, None]).exp().max() < 1e-3 and volume(best(volume)[None]).exp() > 1e-2


def test_two_outputs_are_uncorrelated_under_one_seed():
    twins = ModelListGP(*(MaxModGP(X, Y, [Concave()]) for _ in range(2)))
    fit_gpytorch_mll(SumMarginalLogLikelihood(twins.likelihood, twins))
    posterior = twins.posterior(tensor([[0.9, 0.1]]))
    samples = get_sampler(posterior, torch.Size([2048]), seed=0)(posterior)[:, 0]
    assert torch.corrcoef(samples.mT)[0, 1].abs() < 0.15


def test_both_kinds_of_thompson_sampling_have_the_shape(model, cost):
    paths = draw_matheron_paths(model, torch.Size([50]))
    assert worst_violation(lambda Z: paths(Z.reshape(-1, 2)).view(50, *Z.shape[:-1]), [Concave()], BOX) < 1e-9
    own = rand(50, 3, 2)
    close(paths(own)[7], paths(own[7])[7], 1e-12)
    assert (
        draw_matheron_paths(ModelListGP(model, cost), torch.Size([9]))(even(9)[:, None].expand(-1, 2))[1].diff() > 0
    ).all()
    close(best(PathwiseThompsonSampling(model), q=2), PEAK.expand(2, 2), 0.25)
    picks = MaxPosteriorSampling(model)(torch.cartesian_prod(even(21), even(21)), 30)
    close(picks.mean(0), PEAK, 0.08)
    assert len(picks.unique(dim=0)) > 1


def test_the_posterior_follows_botorchs_shapes(model):
    posterior = model.posterior(2 * rand(4, 3, 2) - 0.5, observation_noise=True)
    assert posterior.mean.shape == posterior.variance.shape == posterior.quantile(tensor(0.9)).shape == (4, 3, 1)
    samples = posterior.rsample(torch.Size([20_000]))
    close(samples.var(0) / posterior.variance, 1.0, 0.1)
    assert not torch.equal(posterior.rsample(), posterior.rsample())
    assert model.posterior(rand(4, 0, 2)).rsample(torch.Size([5])).shape == (5, 4, 0, 1)
    assert model.posterior(rand(3, 2).float()).mean.dtype == torch.float32
    assert torch.autograd.gradcheck(lambda Z: model.posterior(Z).variance, [rand(2, 2, 2).requires_grad_()])


def test_conditioning_is_exact_and_a_fantasy_agrees_with_it():
    model = fitted(MaxModGP(X[:6], Y[:6], [Concave()], torch.full((6, 1), 1e-3).double(), num_samples=4096))
    point, Q = tensor([[0.05, 0.95]]), tensor([[0.05, 0.95], [0.2, 0.8]])
    before = model.posterior(Q)
    value = before.mean[:1] + before.variance[:1].sqrt()
    exact, updated = (
        model.condition_on_observations(point, value),
        model.condition_on_observations(point[None], value[None]),
    )
    assert isinstance(exact, MaxModGP) and len(exact.train_targets) == 7 and len(model.train_targets) == 6
    assert exact.posterior(Q).mean[0] - before.mean[0] > 0.3 * before.variance[0].sqrt()
    close((exact.posterior(Q).mean - updated.posterior(Q).mean[0]) / before.variance.sqrt(), 0.0, 0.25)
    # The exact model widens its draws anew, which shows most at the observed point.
    close((exact.posterior(Q).variance - updated.posterior(Q).variance[0]) / before.variance, 0.0, 0.25)


def test_fantasies_keep_the_shape_and_the_knowledge_gradient_runs(model, cost):
    sampler = SobolQMCNormalSampler(torch.Size([5]))
    fantasy = model.fantasize(rand(3, 2, 2), sampler)
    assert fantasy.batch_shape == (5, 3)
    line = torch.stack([even(21), torch.full((21,), 0.4)], 1)
    assert fantasy.posterior(line).rsample(torch.Size([16])).diff(n=2, dim=-2).max() < 1e-9
    assert ModelListGP(model, cost).fantasize(rand(3, 2, 2), sampler).posterior(line).mean.shape == (5, 3, 21, 2)
    assert (
        ModelListGP(model, cost).condition_on_observations([X[:1], X[:1]], torch.cat([Y, COST], 1)[:1]).num_outputs == 2
    )
    gradient = acq.qKnowledgeGradient(model, num_fantasies=4)
    assert torch.autograd.gradcheck(gradient, [rand(2, 5, 2).requires_grad_()], atol=1e-5)
    assert best(gradient).shape == (1, 2)


def test_normalize_and_standardize_leave_constraints_in_the_users_units():
    box, Z = 100 * BOX - 20, 100 * X - 20
    transforms = {"input_transform": Normalize(2, bounds=box), "outcome_transform": Standardize(1)}
    model = fitted(MaxModGP(Z, 1000 * Y + 50, [Concave(), Bounded(upper=55)], **transforms))
    assert torch.equal(model.domain, box)
    assert worst_violation(lambda Z: model.sample(Z, 128), model.shape_constraints, box) < 1e-6
    close(model.posterior(Z).mean, 1000 * Y + 50, 25)


def test_inputs_not_yet_ruled_out_keep_their_uncertainty():
    Z = design(12, 4)
    model = fitted(MaxModGP(Z, -(Z[:, :1] - 0.6).square(), [Concave(0)]))
    assert model.basis.active_dims == (0, 1, 2, 3)
    assert model.sample(tensor([[0.6, 0.5, 0.5, 0], [0.6, 0.5, 0.5, 1]]), 128).diff().std() > 0
    line = torch.full((201, 4), 0.5).double().index_copy(1, torch.tensor([0]), even(201)[:, None])
    close(line[model.predict(line).argmax(), 0], 0.6, 0.025)


def test_a_fit_can_start_from_the_last_model_without_piling_up_knots(model):
    more = MaxModGP(torch.cat([X, PEAK[None]]), torch.cat([Y, tensor([[0.0]])]), [Concave()])
    more.load_state_dict(model.state_dict())
    assert more.basis == model.basis
    for _ in range(3):
        fitted(more)
    assert sum(map(len, more.basis.knots.values())) < 1.3 * sum(map(len, model.basis.knots.values()))
    close(more.posterior(PEAK[None]).mean, 0.0, 0.01)


def test_saving_and_copying(model, tmp_path):
    model.save(tmp_path / "model.pt")
    for other in (MaxModGP.load(tmp_path / "model.pt"), copy.deepcopy(model)):
        assert torch.equal(other.posterior(X).mean, model.posterior(X).mean)


def standardised():
    return SupervisedDataset(X, (Y - Y.mean()) / Y.std(), feature_names=["a", "b"], outcome_names=["y"])


REFUSALS = {
    "loo_cv": loo_cv,
    "eval mode": lambda m: m(X),
    "distribution": lambda m: m.posterior(X).distribution,
    "ExpectationPosteriorTransform": lambda m: m.posterior(X, posterior_transform=ExpectationPosteriorTransform(2)),
    "Log": lambda m: MaxModGP(X, Y.exp(), outcome_transform=Log()),
    "Warp": lambda m: MaxModGP(X, Y, input_transform=Warp(2, [0])),
    "optimizer_kwargs": lambda m: fit_gpytorch_mll(
        ExactMarginalLogLikelihood(m.likelihood, m), optimizer_kwargs={"a": 1}
    ),
    "StandardizeY": lambda m: MaxModGP.construct_inputs(standardised(), constraints=[Bounded(upper=0)]),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_whatever_would_drop_the_constraints_refuses_by_name(model, name):
    with pytest.raises(UnsupportedError, match=name):
        REFUSALS[name](model)

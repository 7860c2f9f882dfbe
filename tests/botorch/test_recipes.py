"""Tasks, fidelities, curves, expanded queries, trust regions and mixed lists, on real BoTorch objects."""

import dataclasses
import io
import warnings

import numpy as np
import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.acquisition.risk_measures import Expectation
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.models.transforms.input import AppendFeatures, ChainedInputTransform, InputPerturbation
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths

from benchmarks.common import fitted
from benchmarks.problems import design, unit_cube
from tests.helpers import close, even, rand, randn, tensor, worst_violation
from torchmaxmod import Bounded, Concave, ConstrainedGP, Decreasing, Increasing, Slope, plot
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import InputError, ShapeWarning, UnsupportedError
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.kernels.anova import Anova

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def ridge(X):
    """It rises with the first input, and peaks where the next two are 0.4."""
    return (1 - 0.8 * (-3 * X[..., :1]).exp()) * (-3 * (X[..., 1:3] - 0.4).square().sum(-1, keepdim=True)).exp()


X = design(24, 3)
Y = ridge(X) + 0.01 * randn(24, 1)
LINE = torch.cat([even(21)[:, None], torch.full((21, 2), 0.9)], 1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="module")
def model():
    return fitted(MaxModGP(X, Y, [Increasing(0)], seed=0))


def sampler(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def reloaded(model, kind=MaxModGP):
    model.save(file := io.BytesIO())
    return kind.load(io.BytesIO(file.getvalue()))


def best(acquisition, inputs):
    return optimize_acqf(acquisition, unit_cube(inputs), 1, 2, 32, {"maxiter": 30})[0][0]


def with_task(X, task):
    return torch.nn.functional.pad(X, (0, 1), value=task)


def two_tasks(seed, scale=2.5, function=ridge, inputs=3):
    """60 rows of one task, and 6 of another that is a multiple of it plus 1."""
    X, noise = rand(66, inputs, seed=seed), 0.02 * randn(66, 1, seed=seed)
    Y = function(X) + noise
    return torch.cat([with_task(X[:60], 0), with_task(X[60:], 1)]), torch.cat([Y[:60], scale * Y[60:] + 1])


def judged(posterior, truth):
    low, high = posterior.quantile(tensor([0.05, 0.95]))
    return float((posterior.mean - truth).square().mean().sqrt()), float(
        ((low <= truth) & (truth <= high)).double().mean()
    )


@pytest.mark.slow
def test_a_few_rows_of_a_scaled_task_do_as_well_as_under_botorchs_model():
    points, ratios, coverages = rand(300, 3, seed=99), [], []
    for seed in range(8):
        rows, truth = two_tasks(seed), 2.5 * ridge(points) + 1
        ours, peer = fitted(MaxModGP(*rows, [Increasing(0)], task_feature=-1, seed=0)), fitted(MultiTaskGP(*rows, -1))
        with torch.no_grad():
            error, coverage = judged(ours.posterior(with_task(points, 1)), truth)
            ratios.append(error / judged(peer.posterior(with_task(points, 1)), truth)[0])
        coverages.append(coverage)
    assert np.exp(np.mean(np.log(ratios))) < 1 and np.mean(coverages) >= 0.8


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_tasks_may_be_in_other_units(scale):
    points = rand(200, 3, seed=99)
    model = fitted(MaxModGP(*two_tasks(0, scale), [Increasing(0)], task_feature=3, seed=0))
    for task, size, level in ((0, 1, 0), (1, scale, 1)):
        assert judged(model.posterior(with_task(points, task)), size * ridge(points) + level)[0] < 0.06 * size


@pytest.mark.parametrize("inputs", [3, 4], ids=["fibres", "grids"])
def test_tasks_keep_the_shape_and_go_through_files_plots_and_acquisitions(inputs):
    def function(X):
        return ridge(X) if inputs == 3 else (1 + X).prod(1, keepdim=True).log1p()

    shape, points = [Increasing(0) if inputs == 3 else Increasing()], rand(50, inputs, seed=9)
    rows = two_tasks(1, function=function, inputs=inputs)
    options = {"output_tasks": [1], "structure": "auto" if inputs == 3 else "tensor", "num_samples": 64, "seed": 0}
    model = fitted(MaxModGP(*rows, shape, task_feature=-1, **options))
    assert bool(model.basis.gridless) == (inputs == 3) and model.num_outputs == 1
    mean = model.posterior(points).mean
    close(mean, model.posterior(with_task(points, 1)).mean, 1e-12)
    assert (mean - 2.5 * function(points) - 1).square().mean().sqrt() < 0.3 * 2.5 * function(points).std()
    lines = points[:5, None].repeat(1, 30, 1).index_copy(2, torch.tensor([0]), even(30).expand(5, -1)[..., None])
    assert model.posterior(lines).rsample(torch.Size([32])).diff(dim=-2).min() > -1e-9
    close(reloaded(model).posterior(points).mean, mean, 1e-9)
    long = with_task(points, 1)
    for other in (reloaded(model, ConstrainedGP).predict, model.freeze()):
        close(other(long), model.predict(long), 1e-9)
    assert len(plot.plot_effects(model)) == inputs + 1 and "inputs active" in model.summary()
    plot.pyplot.close("all")
    assert best(acq.qLogNoisyExpectedImprovement(model, rows[0][60:, :-1]), inputs)[0] > 0.95


def test_points_without_a_task_get_correlated_outputs():
    model, weights = fitted(MaxModGP(*two_tasks(0), task_feature=-1, seed=0)), tensor([2.5, -1.0])
    points = tensor([[1.0, 0.1, 0.6], [0.5, 0.7, 0.2]])
    both = model.posterior(points)
    close(both.mean, torch.cat([model.posterior(with_task(points, task)).mean for task in (0, 1)], 1), 1e-12)
    summed = model.posterior(points, observation_noise=True, posterior_transform=ScalarizedPosteriorTransform(weights))
    close(summed.rsample(torch.Size([20_000])).var(0) / summed.variance, 1.0, 0.1)


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"task_feature": 4}, InputError, "task_feature must number"),
        ({"output_tasks": [1]}, InputError, "goes with task_feature"),
        ({"task_feature": -1, "output_tasks": [2]}, InputError, "some of the tasks"),
        ({"task_feature": -1, "family": "student"}, UnsupportedError, "student"),
        ({"task_feature": -1, "structure": "additive"}, UnsupportedError, "additive"),
    ],
)
def test_what_tasks_cannot_do_is_refused_by_name(options, error, match):
    with pytest.raises(error, match=match):
        MaxModGP(*two_tasks(0), **options)


def test_a_fantasy_along_fibres_has_the_shape_and_moves_as_a_refit_does(model):
    assert model.solution().fibres is not None
    point, before = LINE[-1:], model.posterior(LINE)
    value, sd = before.mean[-1:] + 1.5 * before.variance[-1:].sqrt(), before.variance.sqrt()
    exact = model.condition_on_observations(point, value).posterior(LINE)
    fantasy = model.condition_on_observations(point[None], value[None]).posterior(LINE)
    assert (exact.mean - before.mean)[-1] > sd[-1]
    close((fantasy.mean[0] - exact.mean) / sd, 0.0, 0.25)
    samples = fantasy.rsample(torch.Size([2000]))
    close((samples.mean(0) - fantasy.mean) / sd, 0.0, 0.15)
    assert samples.diff(dim=-2).min() > -1e-9 and fantasy.mean.diff(dim=-2).min() > -1e-9
    useless = model.fantasize(point[None], sampler(4), tensor([[1e12]])).posterior(LINE)
    close((useless.mean - before.mean) / sd, 0.0, 0.1)


def test_the_knowledge_gradient_over_a_fidelity_sees_no_worth_in_a_known_row():
    model = fitted(MaxModGP(X[:10], Y[:10], [Increasing(0)], torch.full_like(Y[:10], 1e-6), seed=0))

    def project(X):
        return project_to_target_fidelity(X, {0: 1.0}, d=3)

    gradient = acq.qMultiFidelityKnowledgeGradient(model, 4, project=project)
    assert torch.autograd.gradcheck(gradient, [rand(2, 5, 3).requires_grad_()], atol=1e-5)
    grid = project(torch.cartesian_prod(even(2)[:1], even(13), even(13)))
    fantasies = model.fantasize(torch.stack([X[:1], tensor([[1.0, 0.3, 0.45]])]), sampler(32))
    known, new = fantasies.posterior(grid).mean.amax((-2, -1)).mean(0) - model.posterior(grid).mean.max()
    assert new > 4 * known.abs()


def test_repeated_points_get_the_values_and_gradients_of_their_own(model):
    points = torch.cat([X[:4].expand(20, -1, -1), rand(20, 1, 3, seed=1), X[4:5].expand(20, -1, -1)], 1)
    weights, found = randn(3, 6, 1), []
    for _ in range(2):  # The first query with gradients comes before the screening, and the second after it.
        at = points[:3].clone().requires_grad_()
        posterior = model.posterior(at)
        found.append([posterior.values, torch.autograd.grad((weights * posterior.variance).sum(), at)[0]])
        with torch.no_grad():
            close(model.posterior(points).values[:, :3], posterior.values, 1e-12)
    close(found[1][0], found[0][0], 1e-12)
    close(found[1][1], found[0][1], 1e-10)


TIMES = even(12)


def curves(X):
    return (1 + X[:, :1]) * (1 - (-(1 + 4 * X[:, 1:]) * TIMES).exp())


@pytest.fixture(scope="module")
def of_curves():
    runs = design(12, 2)
    return fitted(MaxModGP(runs, curves(runs), [Increasing("t")], output_axis=("t", TIMES), num_samples=128, seed=0))


def test_curves_are_outputs_of_a_composite_objective(of_curves):
    points, wanted = rand(3, 2, 2), curves(tensor([[0.3, 0.6]]))
    posterior = of_curves.posterior(points)
    samples = posterior.rsample(torch.Size([16]))
    assert of_curves.num_outputs == 12 and samples.shape == (16, 3, 2, 12) and samples.diff().min() > -1e-9
    close(posterior.mean, curves(points.flatten(0, 1)).view(3, 2, 12), 0.05)
    close(of_curves.posterior(points, output_indices=[3, 5]).mean, posterior.mean[..., [3, 5]], 1e-12)
    close(of_curves.subset_output([5]).posterior(points).mean, posterior.mean[..., 5:6], 1e-12)
    close(reloaded(of_curves).posterior(points).mean, posterior.mean, 1e-9)
    assert torch.autograd.gradcheck(lambda at: of_curves.posterior(at).mean, [points[:1].requires_grad_()], atol=1e-5)
    closeness = GenericMCObjective(lambda Z, X: -(Z - wanted).square().sum(-1))
    close(best(acq.qLogNoisyExpectedImprovement(of_curves, design(12, 2), objective=closeness), 2), [0.3, 0.6], 0.05)
    with pytest.raises(UnsupportedError, match="output_axis"):
        draw_matheron_paths(of_curves, torch.Size([2]))


def test_further_curves_are_learnt_from(of_curves):
    corner = tensor([[1.0, 0.0]])
    before = of_curves.posterior(corner)
    for updated in (
        of_curves.condition_on_observations(corner, curves(corner)),
        of_curves.condition_on_observations(corner[None], curves(corner)[None]),
    ):
        errors = [(each.mean - curves(corner)).norm() for each in (updated.posterior(corner), before)]
        assert errors[0] < errors[1] / 2
    fantasy = of_curves.fantasize(corner, sampler(3)).posterior(corner)
    assert fantasy.mean.shape == (3, 1, 12) and fantasy.variance.sum() / 3 < before.variance.sum() / 2


SHIFTS = 0.05 * randn(4, 3)


def test_a_perturbation_only_expands_the_query(model):
    robust = fitted(MaxModGP(X, Y, [Increasing(0)], input_transform=InputPerturbation(SHIFTS), seed=0))
    points = rand(5, 2, 3)
    expanded = (points[:, :, None] + SHIFTS).flatten(1, 2)
    close(robust.posterior(points).mean, model.posterior(expanded).mean, 1e-9)
    fantasies = (each.fantasize(points[:, :1], sampler(3)) for each in (robust, model))
    close(next(fantasies).posterior(points).mean, next(fantasies).posterior(expanded).mean, 1e-9)
    assert draw_matheron_paths(robust, torch.Size([3]))(points[0]).shape == (3, 8)
    close(best(acq.qLogNoisyExpectedImprovement(robust, X, objective=Expectation(4)), 3)[1:], 0.4, 0.15)
    with pytest.raises(UnsupportedError, match="InputPerturbation"):
        reloaded(robust)


@pytest.mark.parametrize("order", [1, -1])
def test_a_perturbation_counts_in_the_units_of_its_place_in_a_chain(order):
    steps = [("shift", InputPerturbation(SHIFTS)), ("scale", Normalize(3, bounds=10 * unit_cube(3)))][::order]
    options = {"constraints": [Increasing(0)], "num_samples": 32, "seed": 0}
    robust = fitted(MaxModGP(10 * X, Y, input_transform=ChainedInputTransform(**dict(steps)), **options))
    plain, point = fitted(MaxModGP(10 * X, Y, domain=10 * unit_cube(3), **options)), tensor([[5.0, 3.0, 6.0]])
    close(robust.posterior(point).mean, plain.posterior(point + SHIFTS * (1 if order > 0 else 10)).mean, 1e-9)


def test_appended_features_only_expand_the_query(model):
    contexts, points = even(3)[:, None], rand(5, 1, 2)
    appended = fitted(MaxModGP(X, Y, [Increasing(0)], input_transform=AppendFeatures(contexts), seed=0))
    whole = torch.cat([points.expand(-1, 3, -1), contexts.expand(5, -1, -1)], 2)
    close(appended.posterior(points).mean, model.posterior(whole).mean, 1e-9)
    with pytest.raises(UnsupportedError, match="transform_on_train"):
        MaxModGP(X, Y, input_transform=AppendFeatures(contexts, transform_on_train=True))


def test_a_trust_region_reads_the_lengthscales_of_a_plain_gp():
    rows = design(40, 3)
    y = (6 * rows[:, :1]).sin() * (2 * rows[:, 1:2]).cos() * (1 + rows[:, 2:] / 2) + 0.05 * randn(40, 1)
    ours = fitted(MaxModGP(100 * rows, y, domain=100 * unit_cube(3))).covar_module.lengthscale
    assert ours.shape == (1, 3)
    close((ours / fitted(SingleTaskGP(rows, y)).covar_module.lengthscale).log(), 0.0, 0.3)


def test_a_sum_of_curves_has_its_shortest_lengthscale_where_it_is_steepest():
    rows = design(30, 4)
    y = -((rows - 0.5).square() * tensor([1.0, 10.0, 0.1, 3.0])).sum(1, keepdim=True) + 0.01 * randn(30, 1)
    assert fitted(MaxModGP(rows, y, [Concave()])).covar_module.lengthscale[0].argsort().tolist() == [1, 3, 0, 2]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("has_variances", [False, True])
def test_a_mixed_list_takes_a_noise_and_further_rows(order, has_variances):
    variances = torch.full_like(Y, 1e-4) if has_variances else None
    members = [SingleTaskGP(X, Y, variances), MaxModGP(X, Y, [Increasing(0)], variances, num_samples=64, seed=0)]
    both, points, noise = ModelListGP(*map(fitted, members[::order])), LINE[[0, 20]], tensor([[1.0, 4.0]]).expand(2, 2)
    before, own = both.posterior(points), (1 + order) // 2
    close((both.posterior(points, observation_noise=noise).variance - before.variance)[:, own], noise[:, own], 1e-9)
    close(both.posterior(points, output_indices=[own]).mean[:, 0], before.mean[:, own], 1e-12)
    values, options = before.mean.detach() + 0.05, {"noise": 1e-4 + 0 * noise} if has_variances else {}
    for new in (values, values.expand(3, -1, -1)):
        after = both.condition_on_observations([points, points], new, **options).posterior(points)
        assert (after.mean > before.mean + 0.02).all()


def test_a_category_leaves_the_other_inputs_the_unit_cube():
    coded = torch.cat([0.2 + X[:, :2] / 2, (torch.arange(24) % 3)[:, None]], 1)
    close(MaxModGP(coded, Y, cat_dims=[2]).domain[:, :2], unit_cube(2), 0)


@pytest.mark.parametrize("shape", [[Concave()], [Concave(0, 1, 2, 3), Bounded(upper=0)]])
def test_many_concave_inputs_hold_any_quadratic_and_keep_the_shape(shape):
    def bowl(X):
        offsets = X - tensor([0.3, 0.6, 0.45, 0.7, 0.4])
        return -offsets.square().sum(1, keepdim=True) - offsets.sum(1, keepdim=True).square()

    rows, points = design(35, 5), rand(200, 5, seed=1)
    model = fitted(MaxModGP(rows, bowl(rows) + 0.005 * randn(35, 1), shape, num_samples=64, seed=0))
    assert max(map(len, model.basis.blocks)) == 1 and model.basis.gridless and model.solution().fibres is None
    assert (model.predict(points) - bowl(points)[:, 0]).std() < 0.2 * bowl(points).std()
    assert worst_violation(lambda Z: model.posterior(Z).values, model.shape_constraints, unit_cube(5)) < 1e-8
    close(reloaded(model).posterior(points).mean, model.posterior(points).mean, 1e-9)
    close(model.freeze()(points), model.predict(points), 1e-9)


def test_five_monotone_inputs_among_free_ones_get_fibres_and_keep_the_shape():
    rows = design(40, 7)
    y = (1 + rows[:, :5] * tensor([1, 1, 0.5, -0.5, 0.3])).prod(1, keepdim=True) * ridge(rows[:, [0, 5, 6]])
    model = fitted(MaxModGP(rows, y, [Increasing(0, 1, 2, 4), Decreasing(3), Bounded(lower=0)], num_samples=80, seed=0))
    assert model.solution().fibres.dims == (0, 1, 2, 3, 4)
    assert worst_violation(lambda Z: model.posterior(Z).values, model.shape_constraints, unit_cube(7)) < 1e-9
    close(reloaded(model).posterior(rows).mean, model.posterior(rows).mean, 1e-9)


@pytest.mark.parametrize("shape", [[Increasing(0), Decreasing(1)], [Concave(0), Increasing(0)], [Slope(0, 0, 1)]])
def test_mapping_all_draws_at_once_gives_what_mapping_each_does(shape):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ShapeWarning)
        model = fitted(MaxModGP(X[:10], Y[:10], shape, num_samples=128, seed=0))
    bank, points = model.bank_of(128), rand(9, 3, seed=4).requires_grad_()
    assert bank.paths.fibres is not None
    at_once = bank.paths(bank.coefficients, points)
    in_parts = torch.cat([bank.paths.ordinary(part, points) for part in bank.coefficients.split(16)])
    close(at_once, in_parts, 1e-10)
    close(*(torch.autograd.grad(values.square().sum(), points)[0] for values in (at_once, in_parts)), 1e-7)


def test_the_derivatives_of_a_kernel_with_tasks_are_those_of_its_likelihood():
    model = fitted(MaxModGP(*two_tasks(0), task_feature=-1, num_samples=8))
    solution, axes = model.solution(), {dim: Axis(even(6), True) for dim in range(3)} | {3: model.basis.axes[3]}
    kernel = dataclasses.replace(Anova.at_centres(solution.pilot.kernel.placement), tasks=solution.pilot.kernel.tasks)
    for blocks in ([(0, 1, 2, 3), (3,)], [(0, 3), (1, 3), (2, 3), (3,)]):
        point = Pilot(kernel, 0.01, (1e-8, 1.0)).on(Layout(blocks, axes), solution.gaussian.data)
        steps = 1e-5 * np.eye(len(point.x))
        slopes = [(point.free.at(point.x + step).value - point.free.at(point.x - step).value) / 2e-5 for step in steps]
        close(point.derivatives()[0], slopes, 2e-3)


def test_few_clean_rows_of_a_true_shape_get_no_warning_and_those_of_a_false_one_do():
    for seed in range(12):
        rows = rand(8 + 2 * seed, 3, seed=seed)
        fitted(MaxModGP(rows, ridge(rows) ** 3, [Increasing(0)]))
    with pytest.warns(ShapeWarning):
        fitted(MaxModGP(X, Y, [Decreasing(0)]))


def test_a_budget_too_small_for_tasks_is_refused():
    rows = two_tasks(0, inputs=9)
    with pytest.raises(UnsupportedError, match="Raise max_knots"):
        fitted(MaxModGP(*rows, [Increasing()], task_feature=-1, max_knots=40))

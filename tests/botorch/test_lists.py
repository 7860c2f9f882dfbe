"""A `MaxModGP` in a list beside BoTorch's other kinds of model, and lists of our own."""

import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import GenericDeterministicModel, ModelListGP, SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.model import ModelList
from botorch.models.transforms.input import InputPerturbation
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths

from benchmarks.common import fitted
from tests.helpers import close, rand, randn, tensor
from torchmaxmod import Increasing
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import UnsupportedError

X, Q = rand(12, 2), rand(5, 3, 2, seed=1)
Y = X[:, :1] + (3 * X[:, 1:]).sin() + 0.02 * randn(12, 1)
BOTH, LEVELS = torch.cat([Y, X.sum(1, keepdim=True)], 1), torch.arange(12)[:, None] % 3
TAGGED, SHIFTED = torch.cat([X, LEVELS], 1), Y + 3 * LEVELS


def ours(X, Y, **options):
    return fitted(MaxModGP(X, Y, [Increasing(0)], seed=0, **options))


def sampler(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


OTHERS = {
    "ensemble": lambda: EnsembleMapSaasSingleTaskGP(X, Y).eval(),
    "deterministic": lambda: GenericDeterministicModel(lambda X: X[..., :1]),
    "fantasy": lambda: fitted(SingleTaskGP(X, Y)).fantasize(Q[:, :1], sampler(4)),
}


@pytest.mark.parametrize("name", OTHERS)
def test_a_difference_with_another_kind_of_model_has_the_moments_of_its_parts(name):
    own, other = ours(X, Y), OTHERS[name]()
    model, transform = ModelList(own, other), ScalarizedPosteriorTransform(tensor([1, -1]))
    first, second = own.posterior(Q[:, None] if name == "ensemble" else Q), other.posterior(Q)
    posterior = model.posterior(Q, posterior_transform=transform)
    samples = sampler(2048)(posterior)
    close(posterior.mean, first.mean - second.mean, 1e-9)
    close(samples.mean(0), first.mean - second.mean, 0.02)
    close(samples.var(0) / (first.variance + second.variance), 1.0, 0.2)
    assert model.posterior(Q).mean.shape == (*second.mean.shape[:-1], 2)
    assert qLogExpectedImprovement(model, 0.0, posterior_transform=transform)(Q).isfinite().all()


def test_a_member_may_have_several_outputs():
    own = ours(X, BOTH)
    close(ModelListGP(own, SingleTaskGP(X, Y)).posterior(Q).mean[..., :2], own.posterior(Q).mean, 1e-12)


def test_several_outputs_fantasize_at_points_that_are_not_expanded():
    model = ours(X, BOTH, input_transform=InputPerturbation(0.01 * randn(3, 2)))
    assert model.fantasize(Q[0], sampler(4)).posterior(Q[1]).mean.shape == (4, 9, 2)


def test_tasks_are_chosen_as_outputs():
    model = ours(TAGGED, SHIFTED, task_feature=-1)
    close(model.subset_output([1]).posterior(Q).mean, model.posterior(Q).mean[..., 1:2], 1e-9)
    with pytest.raises(UnsupportedError, match="one task"):
        draw_matheron_paths(model, torch.Size([2]))(Q[0])
    both = ours(TAGGED, torch.cat([SHIFTED, Y], 1), task_feature=-1, output_tasks=[0, 2])
    close(both.posterior(Q, [1, 2]).mean, both.posterior(Q).mean[..., 1:3], 1e-9)


@pytest.mark.parametrize("option", [{"cat_dims": [2]}, {"task_feature": 2}], ids=str)
@pytest.mark.parametrize(("before", "after"), [((0, 1), (0, 1, 2)), ((0, 1, 2), (0, 1)), ((0, 1), (1, 2))])
def test_a_warm_start_takes_levels_that_come_and_go(option, before, after):
    old, new = (torch.isin(LEVELS[:, 0], torch.tensor(levels)) for levels in (before, after))
    model = MaxModGP(TAGGED[new], SHIFTED[new], [Increasing(0)], **option)
    model.load_state_dict(ours(TAGGED[old], SHIFTED[old], **option).state_dict())
    close(fitted(model).posterior(TAGGED[new]).mean, SHIFTED[new], 0.3)

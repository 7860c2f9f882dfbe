"""Rows that share errors, against the dense formulas."""

import numpy as np
import pytest
import torch

from tests.helpers import close, dense_features, even, rand, randn, tensor
from torchmaxmod import HatBasis
from torchmaxmod.gp.batch import log_posteriors
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.gaussian import FunctionSpace, WeightSpace
from torchmaxmod.gp.left_out import left_out
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.gp.shared import SharedData, Sharing
from torchmaxmod.gp.together import decorrelated
from torchmaxmod.kernels.anova import Anova
from torchmaxmod.kernels.placement import Placement

X, Y, WEIGHTS, NOISE, RATIO = rand(40, 2), randn(40), 0.5 + rand(40, seed=1), 0.3, 2.0
X[:, 0] = (12 * X[:, 0]).floor() / 11
PILOT = Pilot(Anova.at_centres(Placement.of_box(tensor([[0, 0], [1, 1]]))), NOISE, (1e-3, 10.0), 0.2)


@pytest.fixture(params=[(4, 0.0), (4, 0.5), (9, 0.0), (9, 0.5)], ids=str)
def case(request):
    """The posterior, with dense features and the covariances of the coefficients and of the noise."""
    knots, memory = request.param
    sharing, basis = (
        Sharing(0, (torch.arange(11.0).double() + 0.5) / 11, RATIO, memory),
        HatBasis({0: even(knots), 1: even(knots)}),
    )
    gaussian = PILOT.gaussian(basis, SharedData(Data(X, Y, WEIGHTS), sharing.units(X, None), sharing))
    assert isinstance(gaussian, WeightSpace if knots == 4 else FunctionSpace)
    steps = (11 * (X[:, :1] - X[:, 0])).abs().round()
    noise = NOISE * (WEIGHTS.reciprocal().diag() + RATIO * memory**steps)
    return gaussian, dense_features(basis, X), torch.kron(*(matrix for _, matrix in gaussian.prior.factors[0])), noise


def conditioned(features, prior, noise, rows):
    gain = torch.linalg.solve((features @ prior @ features.mT + noise)[rows][:, rows], features[rows] @ prior).mT
    return PILOT.level + gain @ (Y[rows] - PILOT.level), prior - gain @ features[rows] @ prior


def test_the_posterior_and_the_likelihood(case):
    gaussian, features, prior, noise = case
    mean, covariance = conditioned(features, prior, noise, slice(None))
    root, whole = gaussian.root(torch.eye(gaussian.width).double()), features @ prior @ features.mT + noise
    close(gaussian.mean, mean, 1e-8)
    close(root.mT @ root, covariance, 1e-8)
    close(gaussian.whiten_rows(features), features @ root.mT, 1e-8)
    normal = torch.distributions.MultivariateNormal(0 * Y + PILOT.level, whole)
    close(gaussian.log_marginal_likelihood(), normal.log_prob(Y), 1e-8)
    close(gaussian.residual_freedom(), torch.linalg.solve(whole, noise).trace(), 1e-8)
    residuals = Y - features @ mean
    close(gaussian.misfit(mean), NOISE * residuals @ torch.linalg.solve(noise, residuals), 1e-8)


def test_training_has_the_likelihoods_gradient_and_the_chains_its_values(case):
    point = PILOT.on(case[0].prior.layout, case[0].data)
    moved = [point.x + sign * 1e-5 * step for step in np.eye(len(point.x)) for sign in (1, -1)]
    values = np.array([point.free.at(x).value for x in moved])
    close(point.derivatives()[0], (values[::2] - values[1::2]) / 2e-5, 2e-3)
    batch = log_posteriors(point.free, tensor(np.array(moved)))
    close(batch - batch[0], values - values[0], 1e-8)


@pytest.mark.parametrize("case", [(4, 0.0), (9, 0.0)], indirect=True)
def test_groups_are_left_out_as_in_refits(case):
    gaussian, features, prior, noise = case
    labels, found = gaussian.data.blocks.labels, left_out(gaussian, None, gaussian.data, 40)
    for label in labels.unique():
        mean, covariance = conditioned(features, prior, noise, labels != label)
        own = features[labels == label]
        close(found.residuals[labels == label], Y[labels == label] - own @ mean, 1e-7)
        close(found.variances[labels == label], (own @ covariance @ own.mT).diagonal(), 1e-7)


def test_stretches_of_drift_are_left_out_about_as_in_refits():
    """The closed form ignores that a stretch's drift goes on in the next."""
    x, steps = even(200)[:, None].repeat(1, 2), (torch.arange(200)[:, None] - torch.arange(200)).abs()
    noise, basis = NOISE * (torch.eye(200) + RATIO * tensor(0.7) ** steps), HatBasis({0: even(6)})
    y = 3 * x[:, 0] + torch.linalg.cholesky(noise) @ randn(200)
    data = SharedData(Data(x, y), torch.arange(200), Sharing(0, x[1:, 0], RATIO, 0.7))
    gaussian, labels, errors = PILOT.gaussian(basis, data), data.blocks.labels, []
    for label in labels.unique():
        mean = PILOT.gaussian(basis, data.taken(labels != label)).mean
        errors.append((y - dense_features(basis, x) @ mean)[labels == label])
    found, refitted = left_out(gaussian, None, data, 200).residuals, torch.cat(errors)
    assert (y - gaussian.fitted()).norm() < refitted.norm() < 1.01 * found.norm() < 1.03 * refitted.norm()


def test_errors_of_a_block_are_decorrelated(case):
    data = case[0].data
    blocks = SharedData(Data(X, Y), data.units, data.sharing).blocks
    matrix = torch.stack([decorrelated(row, blocks) for row in torch.eye(40).double()])
    covariance = torch.eye(40) + blocks.factors @ blocks.factors.mT * (blocks.labels[:, None] == blocks.labels)
    close(matrix.mT @ covariance @ matrix, torch.eye(40), 1e-10)

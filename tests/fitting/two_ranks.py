"""What each rank does in test_distributed.py."""

import sys

import gpytorch
import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from tests.helpers import rand, randn
from tests.layers.examples import FORMS, inputs, make, train
from torchmaxmod import Concave, ConstrainedGP, Increasing, MaxMod, ShapeConstrainedLayer, fit_maxmod
from torchmaxmod.common import settings
from torchmaxmod.errors import UnsupportedError

X, Q = rand(3000, 3), rand(50, 3, seed=1)
Y = X[:, 0].sqrt() * (1 + X[:, 1]) + torch.sin(4 * X[:, 2]) + 0.1 * randn(3000)


def fit_rows(rows, group):
    results = {}
    for name, variances in (("learnt", None), ("given", (0.005 + 0.01 * X[:, 0])[rows])):
        model = ConstrainedGP(X[rows], Y[rows], [Increasing(0, 1)], train_Yvar=variances, process_group=group)
        history = fit_maxmod(model, max_knots=100)
        results[name] = (
            model.predict(Q),
            [str(r.moves[0]) for r in history],
            model.posterior(Q, True, num_samples=512).variance,
        )
    coded = torch.cat([X, (4 * X[:, :1]).floor()], 1)[rows]  # each rank sees some of the levels only
    counts = ConstrainedGP(
        coded, (3 * Y.relu()).round()[rows], [Increasing(0)], family="poisson", categorical=[3], process_group=group
    )
    fit_maxmod(counts, max_knots=60)
    points = torch.cat([Q, (4 * Q[:, :1]).floor()], 1)
    results["counts"] = (
        counts.predict(points),
        counts.problem.columns.categories,
        counts.posterior(points, num_samples=512).variance,
    )
    amounts = (Y + 2) * (1 + (0.05 + 0.3 * X[:, 2]) * (randn(3000, seed=2).square() - 1) / 2)
    for name, y, options in (
        ("uneven", amounts, {"family": "auto"}),
        ("tweedie", amounts * (rand(3000, seed=3) > 0.3), {"family": "tweedie"}),
        ("censored", Y.clamp_max(1.5), {"censoring": (Y > 1.5)[rows]}),
        ("ordinal", (Y + 0.3 * randn(3000, seed=2)).clamp(0, 2).round(), {"family": "ordinal"}),
    ):
        other = ConstrainedGP(X[rows], y[rows], [Increasing(0)], process_group=group, **options)
        fit_maxmod(other, max_knots=40)
        chosen = other.family, other.link, other.problem.noise.weighs, bool(other.problem.noise.forms)
        results[name] = other.predict(Q), chosen, other.posterior(Q, True, num_samples=128).variance
    ridge = torch.tanh(8 * (X.sum(1) - 1.5)) + 0.1 * randn(3000)
    fit_maxmod(other := ConstrainedGP(X[rows], ridge[rows], [Increasing()], process_group=group), max_knots=100)
    assert other.basis.gridless
    results["ridges"] = other.predict(Q), repr(other.basis), other.posterior(Q, True, num_samples=128).variance
    wide = torch.cat([X, rand(3000, 2, seed=5)], 1)
    joint = (1 - (-3 * X[:, 0]).exp()) * (2 + (3 * X[:, 1] * wide[:, 3]).sin() * (3 * X[:, 2] * wide[:, 4]).cos())
    fit_maxmod(other := ConstrainedGP(wide[rows], joint[rows], [Increasing(0)], process_group=group), max_knots=300)
    assert other.solution().fibres is not None
    results["fibres"] = (
        other.predict(wide[:50]),
        repr(other.basis),
        other.posterior(wide[:50], num_samples=128).variance,
    )
    stepped = 1.0 * (X[:, 0] > 0.6) + 0.02 * randn(3000)
    fit_maxmod(other := ConstrainedGP(X[rows], stepped[rows], [Increasing(0)], process_group=group))
    assert (other.predict(X) - stepped).abs().max() < 0.1  # No row is on the wrong side of the jump.
    results["jump"] = other.predict(X), other.basis.size, other.posterior(Q, True, num_samples=128).variance
    many = torch.cat([X, (300 * rand(3000, 1, seed=4)).floor()], 1)
    shifted = Y + many[:, 3].sin() / 2
    for name, y in (("gaussian", shifted), ("poisson", (3 * shifted.relu()).round())):
        other = ConstrainedGP(many[rows], y[rows], [Increasing(0)], family=name, categorical=[3], process_group=group)
        fit_maxmod(other, max_knots=600)  # room for two knots a level, so that their slopes are tested
        variance = other.posterior(many[:50], num_samples=512).variance
        results[f"levels under {name}"] = other.predict(many[:50]), other.basis.levels.size, variance
    if group is not None:
        with pytest.raises(UnsupportedError, match="leave_one_out does not take sharded rows"):
            counts.leave_one_out()
        assert "not worked out for sharded rows" in counts.summary()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    return {**results, "loss": mll(model(X[rows]), Y[rows]).detach()}


def train_layer(batches, wrap):
    layer = ShapeConstrainedLayer(3, 1, [Increasing(0, 1), Concave(0)], num_knots=2, dtype=torch.float64)
    optimiser, weights = torch.optim.SGD(layer.parameters(), 0.5, momentum=0.5), []
    for _ in range(2):
        layer.refine(optimizer=optimiser)
        network = wrap(layer)
        for _ in range(15):
            optimiser.zero_grad()
            for rows in batches:
                ((network(X[rows])[:, 0] - Y[rows]).square().mean() / len(batches)).backward()
            optimiser.step()
        weights.append(layer.weight.detach().flatten().clone())
    return torch.cat(weights)


def grow_layers(rank):
    """Each rank builds its layers on another domain and range, and sees its own rows."""
    results = {}
    for name in ("pool", "curve for each", "grid of CDFs"):
        count = FORMS[name][0]
        layer = make(name, seed=rank, domain=[[0] * count, [1, *[1 + rank] * (count - 1)]], output_range=(0, 1 + rank))
        optimiser, given = torch.optim.Adam(layer.parameters(), 0.02), inputs(layer, 256, rank)
        grower, y = MaxMod(layer, optimizer=optimiser), torch.sigmoid(30 * given[0][:, :1] - 20)
        for _ in range(2):
            network = DistributedDataParallel(layer)
            train(layer, lambda: (network(*given) - y).square().mean(), 30, optimiser=optimiser)  # noqa: B023
            grower.step()
        results[name] = len(grower.history), layer(*inputs(layer)).detach(), layer.knot_values
    return results


if __name__ == "__main__":
    folder, settings.SEARCH_ROWS = sys.argv[1], int(sys.argv[2])
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    shard = (X[:, 0] < 0.3) == (rank == 0)  # uneven, and each covers a part of the domain only
    layer = train_layer([slice(rank, None, 2)], DistributedDataParallel)
    torch.save({**fit_rows(shard, dist.group.WORLD), "layer": layer, "grown": grow_layers(rank)}, f"{folder}/{rank}.pt")
    dist.barrier()  # or a rank may exit while a thread of the group still works
    dist.destroy_process_group()

"""The default layer beside mononet, pytorch-lattice and monotonicnetworks, for equal seconds. Needs --data and those.

Each model trains on 85% of a fold's training rows, and keeps the state that did best on the other 15%.
"""

import copy
import itertools
import time

import numpy as np
import torch
from monotonicnetworks import GroupSort, LipschitzLinear, MonotonicWrapper
from pytorch_lattice import Monotonicity
from pytorch_lattice.models import CalibratedLattice
from pytorch_lattice.models.features import NumericalFeature
from sklearn.preprocessing import QuantileTransformer

from benchmarks.common import monotone, rmse
from benchmarks.monotone_networks import Mononet
from benchmarks.problems import SHAPES
from benchmarks.real_data import split
from torchmaxmod import Increasing, ShapeConstrainedLayer

CASE = ("name", "fold")
KNOTS, BATCH, RATES, CHECKS, SECONDS = 8, 256, (0.003, 0.03), 20, 3.0


def layer(X, signs):
    return ShapeConstrainedLayer(len(signs), 1, monotone(signs))


def lattice(X, signs):
    shapes = {1: Monotonicity.INCREASING, -1: Monotonicity.DECREASING, 0: None}
    columns = zip(X.double().numpy().T, signs, strict=True)
    return CalibratedLattice(
        [NumericalFeature(str(dim), x, KNOTS, monotonicity=shapes[sign]) for dim, (x, sign) in enumerate(columns)]
    )


def lipschitz(X, signs):
    bound = 8.0  # of the slope, in sds of y over an input's whole range
    widths, parts = (len(signs), 32, 32, 1), []
    for index, (inputs, outputs) in enumerate(itertools.pairwise(widths)):
        parts += [LipschitzLinear(inputs, outputs, lipschitz_const=2.0, kind="inf" if index else "one-inf")]
        parts += [GroupSort(outputs // 2)] * (outputs > 1)
    return MonotonicWrapper(torch.nn.Sequential(*parts), bound, signs)


MODELS = {
    "error": layer,
    "mononet": lambda X, signs: Mononet(signs),
    "lattice": lattice,
    "monotonicnetworks": lipschitz,
}


def trained(make, X, y, signs, seconds):
    """The best state on the held-back rows, over the learning rates, which share the time."""
    held, best = len(X) * 15 // 100, (np.inf, None)
    X, y = (part.double() if make is lattice else part.float() for part in (X, y))
    for rate in RATES:
        torch.manual_seed(0)
        model = make(X[held:], signs)
        optimiser, start, checks = torch.optim.Adam(model.parameters()), time.perf_counter(), 0
        while (spent := (time.perf_counter() - start) * len(RATES) / seconds) < 1:
            optimiser.param_groups[0]["lr"], rows = rate * (1 - spent), torch.randint(held, len(X), (BATCH,))
            optimiser.zero_grad()
            (model(X[rows])[:, 0] - y[rows]).square().mean().backward()
            optimiser.step()
            if make is lattice:
                model.apply_constraints()
            if spent * CHECKS > checks:
                checks, error = checks + 1, rmse(model(X[:held]).detach()[:, 0], y[:held])
                best = (error, copy.deepcopy(model)) if error < best[0] else best
    return lambda Z: best[1](Z.to(X)).detach()[:, 0]


def errors(X, y, test_X, test_y, signs, seconds):
    ranks = QuantileTransformer(n_quantiles=100).fit(X)
    order = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))
    X, test_X = torch.from_numpy(ranks.transform(X[order])), torch.from_numpy(ranks.transform(test_X))
    models = [trained(make, X, (y[order] - y.mean()) / y.std(), signs, seconds) for make in MODELS.values()]
    return [rmse(y.mean() + y.std() * model(test_X), test_y) for model in models]


def cases(full):
    return [(name, fold) for name in ("autompg", "concrete", "ccpp") for fold in range(5)] if full else []


def ours(name, fold):
    """With the peers, which share the mapping of the inputs."""
    rows, shape = split(name, fold), SHAPES[name]
    signs = [sum(1 if isinstance(c, Increasing) else -1 for c in shape if d in c.dims) for d in range(rows[0].shape[1])]
    return dict(zip(MODELS, errors(*rows, signs, SECONDS), strict=True))

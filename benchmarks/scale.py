"""Ten million rows, thousands of levels and a thousand inputs, beside monotone gradient boosting."""

import numpy as np
import torch
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder

from benchmarks.common import fit, monotone, peak_gb, rmse, timed
from benchmarks.problems import atan
from tests.helpers import rand, randn

CASE = ("many", "count")
TEST_ROWS = 20_000


def wavy(X):
    return torch.atan(3 * X[:, 0] + 2 * X[:, 1] * X[:, 2]) + torch.sin(5 * X[:, 3]) * X[:, 4]


def rows(count):
    """The points, of which the last are for the test; their true values; their noise; and the signs."""
    X = rand(count + TEST_ROWS, 5)
    return X, wavy(X), 0.1 * randn(len(X)), [1, 1, 1, 0, 0]


def levels(count):
    """Twenty rows a level on average. The sizes are very unequal, and the skewed effects also scale the noise."""
    random = np.random.default_rng(0)
    effects, sizes = torch.from_numpy(random.gamma(2, 0.3, count)), np.arange(1, 1 + count) ** -0.7
    level = torch.from_numpy(
        np.r_[np.arange(count), random.choice(count, 19 * count + TEST_ROWS, p=sizes / sizes.sum())]
    )
    X = torch.column_stack([rand(len(level), 5), level])
    return X, wavy(X) + effects[level], (0.2 + 0.15 * effects[level]) * randn(len(X)), [1, 1, 1, 0, 0, 0]


def inputs(count):
    """2,000 clean rows, in which 20 inputs matter."""
    X = rand(2000 + TEST_ROWS, count)
    return X, atan(20)(X), 0.0, [1] * count


def draw(many, count):
    X, truth, noise, signs = {"rows": rows, "levels": levels, "inputs": inputs}[many](count)
    return X[:-TEST_ROWS], (truth + noise)[:-TEST_ROWS], signs, X[-TEST_ROWS:], truth[-TEST_ROWS:]


def cases(full):
    sizes = {"rows": (10_000_000, 1_000_000, 100_000), "levels": (10_000, 1_250), "inputs": (1_000,)}
    return [(many, count) for many, counts in sizes.items() for count in counts] if full else []


def ours(many, count):
    X, y, signs, test_X, truth = draw(many, count)
    model, figures = fit(X, y, monotone(signs), categorical=[5] * (many == "levels"))
    return figures | {"memory": peak_gb(), "error": rmse(model.predict(test_X), truth)}


def peers(many, count):
    X, y, signs, test_X, truth = draw(many, count)
    peer = HistGradientBoostingRegressor(monotonic_cst=signs, random_state=0)
    if many == "levels":
        encoder = make_column_transformer(("passthrough", slice(5)), (TargetEncoder(target_type="continuous"), [5]))
        peer = make_pipeline(encoder, peer.set_params(max_iter=500))
    seconds = timed(lambda: peer.fit(X.numpy(), y.numpy()))[1]
    return {"peer": rmse(peer.predict(test_X.numpy()), truth), "peer_seconds": seconds}

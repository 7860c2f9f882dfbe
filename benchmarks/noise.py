"""Seeded problems whose noise mixes skew, zeros, outliers and changing spread: "auto" beside "gaussian"."""

import numpy as np

from benchmarks.common import bands, fit, monotone, rmse
from benchmarks.stress import EFFECTS

CASE = ("kind", "seed")
TEST_ROWS = 1000
FIRST_FULL_SEED = 2000  # the published figures are of other problems than those that steer the work
# Errors of mean 0 and variance 1.
FORMS = {
    "normal": lambda r, n: r.normal(size=n),
    "gamma": lambda r, n: (r.gamma(shape := 0.5 * 8 ** r.random(), size=n) - shape) / shape**0.5,
    "lognormal": lambda r, n: np.expm1((s := r.uniform(0.4, 1)) * r.normal(size=n) - s**2 / 2) / np.expm1(s**2) ** 0.5,
}


def cases(full):
    first, mixed, plain = (FIRST_FULL_SEED, 200, 60) if full else (0, 60, 20)
    return [("mixed", first + seed) for seed in range(mixed)] + [("normal", first + seed) for seed in range(plain)]


def draw(kind, seed):
    """The points, of which the last `TEST_ROWS` are the test, with their targets and true means; and a label.

    A mixed problem has each of four traits with a chance of a half, and at least one.
    """
    random = np.random.default_rng(seed)
    n, D = round(100 * 20 ** random.random()) + TEST_ROWS, random.integers(1, 5)
    X = random.random((n, D))
    parts = [EFFECTS[random.choice(["line", "power", "sigmoid", "kink"])](u, random) for u in X.T]
    f = sum(random.uniform(0.2, 0.7) * (part - part.mean()) / part.std() for part in parts)
    multiplies = random.random() < 0.5
    mean = np.exp(f) if multiplies else f - f.min() + random.uniform(0.2, 2)
    skew, zeros, outliers, spread = [bit == "1" for bit in f"{random.integers(1, 16) * (kind == 'mixed'):04b}"]
    sd = np.full(n, mean.std() * 0.1 * 10 ** random.random())
    if spread:
        along = mean ** random.uniform(0.5, 1.2) if random.random() < 0.6 else np.exp(random.uniform(1, 3) * X[:, 0])
        sd *= along / np.mean(along**2) ** 0.5
    y = mean + sd * FORMS[random.choice(["gamma", "lognormal"]) if skew else "normal"](random, n)
    if zeros:
        share = random.uniform(0.1, 0.6)
        y = y * (random.random(n) > share) / (1 - share)
    if outliers:  # They lie on both sides, so that the mean stays what it was.
        y = y + (random.random(n) < random.uniform(0.01, 0.06)) * random.normal(size=n) * 8 * (y - mean).std()
    traits = {"skew": skew, "zeros": zeros, "outliers": outliers, "spread": spread, "product": multiplies}
    return X, y, mean, f"n={n - TEST_ROWS} D={D} " + " ".join(name for name, has in traits.items() if has)


def run(kind, seed, family):
    X, y, mean, _ = draw(kind, seed)
    box, shape = [[0] * X.shape[1], [1] * X.shape[1]], monotone([1] * X.shape[1])
    model, figures = fit(X[:-TEST_ROWS], y[:-TEST_ROWS], shape, family=family, domain=box)
    test_X, truth = X[-TEST_ROWS:], mean[-TEST_ROWS:]
    figures |= {"error": rmse(model.predict(test_X), truth), "family": f"{model.family}, {model.link}"}
    if family != "auto":
        return figures
    new_rows = bands(model, test_X, y[-TEST_ROWS:], True)
    return figures | bands(model, test_X, truth) | {"new_rows": new_rows.get("coverage")}


def ours(kind, seed):
    return run(kind, seed, "auto")


def peers(kind, seed):
    return {"peer": run(kind, seed, "gaussian")["error"]}

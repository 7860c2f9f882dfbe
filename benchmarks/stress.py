"""Seeded problems that can fool a search, with known truth, beside boosting, isotonic regression and a plain GP."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LogisticRegression

from benchmarks.common import LEAST_ERROR, RUN, monotone, peak_gb, rmse, timed, warned
from benchmarks.plain_gp import plain_gp
from torchmaxmod.sklearn import MaxModClassifier, MaxModRegressor

# Increasing maps from a uniform variable to an input.
SPACINGS = {
    "even": lambda u, r: 5 * u - 2,
    "decades": lambda u, r: 10 ** (r.uniform(1, 9) * u + r.uniform(-9, 3)),
    "crowded high": lambda u, r: 1 - 10 ** (-r.uniform(1, 6) * u),
    "tails": lambda u, r: np.tan(3.1 * (u - 0.5)),
    "clusters": lambda u, r: u + 10 ** r.uniform(0.5, 4) * np.floor(u * r.integers(2, 5)),
    "coded": lambda u, r: np.array([1, 2, 3, 4, 9, 99, 999])[(7 * u).astype(int)],
    "far off": lambda u, r: 1.7e9 + 1e3 * u,
}
# Effects of that variable. All but the last two rise.
EFFECTS = {
    "line": lambda u, r: u,
    "power": lambda u, r: u ** np.exp(r.uniform(-1.2, 1.5)),
    "sigmoid": lambda u, r: np.tanh(r.uniform(3, 30) * (u - r.uniform(0.2, 0.8))),
    "kink": lambda u, r: np.maximum(u - r.uniform(0.2, 0.8), 0),
    "steps": lambda u, r: (u[:, None] > r.uniform(0.05, 0.95, r.integers(1, 6))).sum(1),
    "wavy rise": lambda u, r: (turn := r.uniform(8, 40) * u) + np.sin(turn),
    "cycle": lambda u, r: np.sin(2 * np.pi * r.uniform(1, 15) * u + r.uniform(0, 6)),
    "bump": lambda u, r: np.exp(-(((u - r.uniform(0.2, 0.8)) / r.uniform(0.03, 0.3)) ** 2)),
}
# Profiles of a season: the complex amplitudes of up to `count` sinusoids, of one period, half of it, a third and so on.
PROFILES = {
    "sinusoid": lambda count, r: np.ones(1),
    "one overtone": lambda count, r: np.array([1, 0.4j]),
    "saw": lambda count, r: 1j / np.arange(1, count + 1),
    "one peak": lambda count, r: np.ones(count),
    "jagged": lambda count, r: r.normal(size=count) + 1j * r.normal(size=count),
}
TEST_ROWS = 4000
FEW_ROWS = 1000  # fits of fewer are timed with their draws too
CASE = ("kind", "seed")
FIRST_FULL_SEED = 1_700_000  # the published figures are of other problems than those that steer the work


@dataclass
class Case:
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    signs: list
    domain: np.ndarray | None
    test_X: np.ndarray
    truth: np.ndarray
    label: str


def sums(random):
    """A sum of effects, on awkward inputs."""
    n, D = round(5 * 1e4 ** random.random()), int(random.choice([1, 1, 1, 1, 2, 2, 3, 4, 5, 6, 7, 8]))
    columns, effects, signs, words = [], [], [], []
    for dim, u in enumerate(random.random((D, n + TEST_ROWS))):
        spacing, effect = random.choice([*SPACINGS, "even", "even"]), random.choice(list(EFFECTS))
        columns.append(SPACINGS[spacing](u, random))
        values = EFFECTS[effect](np.floor(7 * u) / 6 if spacing == "coded" else u, random)
        size, sign = random.choice([0, 0.1, 0.3, 1]) if dim else 1, random.choice([-1, 1])
        effects.append(sign * size * (values - values.min()) / (values.std() or 1))
        signs.append(0 if effect in ("cycle", "bump") else sign)
        words.append(f"{spacing} {effect} {size:g}")
    X, truth = np.stack(columns, 1).astype(float), sum(effects)
    if D > 1 and signs[0] == signs[1] != 0 and random.random() < 0.6:
        truth, words = truth + signs[0] * effects[0] * effects[1] / 2, [*words, "interaction"]
    noise, weights, domain = 10 ** random.uniform(-2, 0), None, None
    if random.random() < 0.25:
        weights, words = 10 ** (random.uniform(1, 9) * (random.random(n) - 0.5)), [*words, "weights"]
    y = truth[:n] + noise * truth.std() * random.normal(size=n) / np.sqrt(1 if weights is None else weights)
    if random.random() < 0.2:
        dim, words = random.integers(D), [*words, "stray"]
        X[X[:n, dim].argmax(), dim] += np.ptp(X[:, dim]) * 10 ** random.uniform(1, 6)
    if random.random() < 0.2:
        domain, words = (
            np.stack([X.min(0), X.max(0) + np.ptp(X, axis=0) * 10 ** random.uniform(0, 2)]),
            [*words, "wide"],
        )
    return Case(X[:n], y, weights, signs, domain, X[n:], truth[n:], f"n={n} noise={noise:.2f} " + ", ".join(words))


def noisy(random, X, truth, signs, words):
    """The case whose last `TEST_ROWS` rows are the test; its domain holds them."""
    n, noise = len(X) - TEST_ROWS, 10 ** random.uniform(-1.7, -0.3)
    y = truth[:n] + noise * truth.std() * random.normal(size=n)
    return Case(
        X[:n], y, None, signs, np.stack([X.min(0), X.max(0)]), X[n:], truth[n:], f"n={n} noise={noise:.2f} {words}"
    )


def cycles(random):
    """A season of 4 to 60 rows, at even or random times; some are jagged, or have a trend or a second input."""
    period, is_even = 4 * 15 ** random.random(), random.random() < 0.6
    n = round(np.clip(period * 4 * 15 ** random.random(), 40, 800))
    time = np.r_[np.arange(n) if is_even else (n - 1) * random.random(n), (n - 1) * random.random(TEST_ROWS)]
    phase, other = 2 * np.pi * (time / period + random.random()), random.random(len(time))
    profile, (trend, second) = random.choice(list(PROFILES)), random.random(2) < [0.4, 0.3]
    # The test points lie between the rows, so each overtone keeps three rows in its own period.
    sizes = PROFILES[profile](int(period / 3), random)[: int(period / 3)]
    season = (np.exp(1j * np.outer(phase, np.arange(1, len(sizes) + 1))) @ sizes).real / np.linalg.norm(sizes)
    X, truth = np.stack([time, other][: 1 + second], 1), season + 2 * trend * time / n + 2 * second * other**2
    words = f"{profile}, period {period:.1f}, even={is_even}, D={X.shape[1]}"
    return noisy(random, X, truth, [0, 1][: 1 + second], words)


def waves(random):
    """One to five crests that run at a slant to two inputs; a third input may rise."""
    n, D = round(200 * 15 ** random.random()), random.integers(2, 5)
    X, crests, angle = random.random((n + TEST_ROWS, D)), random.uniform(1, 5), random.uniform(0.3, 1.27)
    along = np.cos(angle) * X[:, 0] + random.choice([-1, 1]) * np.sin(angle) * X[:, 1]
    truth = np.sin(2 * np.pi * (crests * along + random.random())) + (np.sqrt(X[:, 2] + 0.1) if D > 2 else 0)
    return noisy(random, X, truth, [0, 0, 1, 0][:D], f"{crests:.1f} crests, D={D}")


def interactions(random):
    """A product of two or three effects, each of mean zero, so that no input shows an effect alone."""
    n, order = round(150 * 40 ** random.random()), random.integers(2, 4)
    D = random.integers(order + 1, 9)
    X, effects = random.random((n + TEST_ROWS, D)), [lambda u: u - 0.5, lambda u: np.cos(2 * np.pi * u)]
    effects.append(lambda u: np.tanh(8 * (u - 0.5)))
    picked = random.integers(len(effects), size=order)
    product = np.prod([effects[pick](X[:, dim]) for dim, pick in enumerate(picked)], 0)
    truth = product / product.std() + random.choice([0, 1, 3]) * X[:, -1] ** 2
    return noisy(random, X, truth, [0] * (D - 1) + [1], f"effects {picked}, D={D}")


def classes(random):
    """Yes or no, with weights. The truth is the chance in the weighted population."""
    n, D, kind = round(200 * 25 ** random.random()), random.integers(1, 5), random.integers(4)
    X = random.random((n + TEST_ROWS, D))
    X = np.floor(12 * X) / 11 if kind == 3 else X
    parts = [EFFECTS[random.choice(["line", "power", "sigmoid"])](u, random) for u in X.T]
    odds = random.uniform(-2.5, 0) + sum(random.uniform(0.4, 1.2) * (p - p.mean()) / p.std() for p in parts)
    y, rows, ratio = random.random(n) < expit(odds[:n]), X[:n], 1.0
    if kind == 0:
        ratio = random.uniform(3, 20)
        weights = np.where(y, ratio, 1.0)
    elif kind == 1:
        weights = np.full(n, 10 ** random.uniform(-3, 2))
    elif kind == 2:
        weights = random.lognormal(random.uniform(-3, 3), 0.7, n)
    else:
        merged, weights = np.unique(np.c_[rows, y], axis=0, return_counts=True)
        rows, y = merged[:, :-1], merged[:, -1] > 0
    words = ("a class has a weight", "equal weights", "survey weights", "weights count repeats")[kind]
    return Case(rows, y, weights, [1] * D, None, X[n:], expit(odds[n:] + np.log(ratio)), f"n={n} D={D} {words}")


KINDS = {"sums": sums, "cycles": cycles, "waves": waves, "interactions": interactions, "classes": classes}


def draw(kind, seed):
    return KINDS[kind](np.random.default_rng(seed))


def cases(full):
    """Three in five are sums."""
    seeds = range(FIRST_FULL_SEED, FIRST_FULL_SEED + 300) if full else range(150)
    return [([*["sums"] * 5, *KINDS][seed % 10], seed) for seed in seeds]


def fitted(case, **options):
    """The estimator, the seconds of its fit, and its warnings."""
    kind = MaxModClassifier if case.y.dtype == bool else MaxModRegressor
    return warned(lambda: kind(monotone(case.signs), domain=case.domain, **options).fit(case.X, case.y, case.weights))


def predictions(estimator, case):
    has_classes = hasattr(estimator, "predict_proba")
    return estimator.predict_proba(case.test_X)[:, 1] if has_classes else estimator.predict(case.test_X)


def errors(found, case):
    """The RMSE at all test points, and at those in our domain."""
    low, high = (case.X.min(0), case.X.max(0)) if case.domain is None else case.domain
    inside = ((low <= case.test_X) & (case.test_X <= high)).all(1)
    parts = slice(None), inside if inside.any() else slice(None)
    return [max(rmse(found[part], case.truth[part]), LEAST_ERROR * case.truth.std()) for part in parts]


def error_of(estimator, case):
    return errors(predictions(estimator, case), case)[0]


def ours(kind, seed):
    case = draw(kind, seed)
    estimator, seconds, warnings = fitted(case)
    size = estimator.model_.basis.size
    error, inside = errors(predictions(estimator, case), case)
    figures = {"error": error, "inside": inside, "seconds": seconds, "knots": size, "warned": bool(warnings)}
    if RUN.draws and len(case.y) < FEW_ROWS:
        figures |= {"drawing": timed(lambda: estimator.predict_interval(case.test_X[:100]))[1], "peak": peak_gb()}
    return figures


def peers(kind, seed):
    case = draw(kind, seed)
    leaf = int(np.clip(len(case.y) // 10, 1, 20))  # with its default of 20 it cannot split few rows
    boosting = {"monotonic_cst": case.signs, "min_samples_leaf": leaf, "random_state": 0}
    is_classes = case.y.dtype == bool
    made = [(HistGradientBoostingClassifier if is_classes else HistGradientBoostingRegressor)(**boosting)]
    if len(case.signs) == 1 and case.signs[0]:
        made.append(IsotonicRegression(increasing=bool(case.signs[0] > 0), out_of_bounds="clip"))
    found = [predictions(peer.fit(case.X, case.y, case.weights), case) for peer in made]
    found.append(plain_gp(case.X, case.y, case.test_X, case.weights))
    figures = dict(zip(("peer", "peer_inside"), np.min([errors(each, case) for each in found], 0), strict=True))
    if is_classes:  # It stands apart from the peers, because some of the truths are its own formula.
        figures["logistic"] = error_of(LogisticRegression(C=1e6).fit(case.X, case.y, case.weights), case)
    return figures

"""Seeded problems that can fool a search, with known truth, beside monotone boosting and isotonic regression."""

from dataclasses import dataclass

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.isotonic import IsotonicRegression

from benchmarks.common import monotone, options, rmse, warned
from torchmaxmod.sklearn import MaxModRegressor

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
TEST_ROWS = 4000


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


def draw(seed):
    random = np.random.default_rng(seed)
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


def ours(case):
    """The RMSE, the time, and the warnings."""
    regressor = MaxModRegressor(monotone(case.signs), domain=case.domain)
    _, seconds, warnings = warned(lambda: regressor.fit(case.X, case.y, case.weights))
    return rmse(regressor.predict(case.test_X), case.truth), seconds, warnings


def best_peer(case):
    leaf = int(np.clip(len(case.y) // 10, 1, 20))  # with its default of 20 it cannot split few rows
    peers = [HistGradientBoostingRegressor(monotonic_cst=case.signs, min_samples_leaf=leaf, random_state=0)]
    if len(case.signs) == 1 and case.signs[0]:
        peers.append(IsotonicRegression(increasing=bool(case.signs[0] > 0), out_of_bounds="clip"))
    return min(rmse(peer.fit(case.X, case.y, case.weights).predict(case.test_X), case.truth) for peer in peers)


if __name__ == "__main__":
    given, results = options(__doc__, count=300, first=0), []
    for seed in range(given.first, given.first + given.count):
        case = draw(seed)
        error, seconds, warnings = ours(case)
        results.append((error / best_peer(case), bool(warnings), seconds))
        if results[-1][0] > 1.5 or warnings:
            print(f"seed {seed}: {results[-1][0]:.2f} times, {warnings}, {case.label}", flush=True)
    ratios, warns, seconds = np.array(results).T
    print(f"Within 1.5 times the better peer: {np.mean(ratios <= 1.5):.1%}; median {np.median(ratios):.2f}")
    print(f"Over 3 times without a warning: {np.sum((ratios > 3) & (warns == 0))}; worst {ratios.max():.2f}")
    print(f"Warned: {warns.mean():.1%}. Seconds: median {np.median(seconds):.2f}, most {seconds.max():.1f}")

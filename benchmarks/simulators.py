"""Accuracy, bands and time on simulators from uqtestfuns, beside two plain GPs. Needs the `bench` extra."""

import functools

import numpy as np
import torch
import uqtestfuns
from scipy.stats import norm, qmc
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from benchmarks.common import geometric_mean, judged, markdown, measured, monotone, rmse, single_task_gp, timed
from benchmarks.problems import unit_cube

NAMES = ["CantileverBeam2D", "DetteExp", "OTLCircuit", "Piston", "Borehole", "Sulfur", "WingWeight", "Friedman10D"]
LATER = [
    "Flood",
    "DampedOscillator",
    "Dette8D",
    "LimNonPoly",
]  # in the full form only, so that no work is tuned to them
CASE = ("name", "design", "seed")
DESIGNS = {"few": (10, 0.0), "more": (30, 0.0), "noisy": (10, 0.05)}  # rows an input, and noise over sd(f)
MOST_ROWS, TEST_ROWS = 300, 2000


@functools.cache
def simulator(name):
    """The function on the unit cube, which stands for the 0.1% to 99.9% box, and the signs that its slopes keep."""
    function = getattr(uqtestfuns, name)()
    low, high = np.array([marginal.icdf(np.array([0.001, 0.999])) for marginal in function.prob_input.marginals]).T

    def on_cube(U):
        return function(low + np.asarray(U) * (high - low))

    U = 0.999 * np.random.default_rng(0).random((5000, len(low)))
    steps = [on_cube(U + 0.001 * direction) - on_cube(U) for direction in np.eye(len(low))]
    return on_cube, [int((step >= 0).all()) - int((step <= 0).all()) for step in steps]


def draw(name, design, seed):
    """Rows, targets, signs, test points and their truth, all over sd(f)."""
    (function, signs), (rows, noise), random = simulator(name), DESIGNS[design], np.random.default_rng(seed)
    X = qmc.LatinHypercube(len(signs), seed=seed).random(min(rows * len(signs), MOST_ROWS))
    test_X = random.random((TEST_ROWS, len(signs)))
    truth = function(test_X)
    return X, function(X) / truth.std() + noise * random.normal(size=len(X)), signs, test_X, truth / truth.std()


def cases(full):
    names = NAMES + LATER if full else NAMES
    return [(name, design, seed) for name in names for design in DESIGNS for seed in range(3 if full else 2)]


def run(case, shaped):
    X, y, signs, test_X, truth = draw(*case)
    return measured(X, y, monotone(signs) * shaped, test_X, truth, family="auto", domain=unit_cube(len(signs)))


def ours(*case):
    return run(case, True)


def peers(*case):
    """The better error of two plain GPs, SingleTaskGP's score and seconds, and our score without the shape."""
    X, y, signs, test_X, truth = draw(*case)
    kernel = ConstantKernel(1, (1e-2, 1e5)) * RBF([1] * len(signs), (1e-2, 1e3)) + WhiteKernel(1e-3, (1e-10, 1))
    plain = GaussianProcessRegressor(kernel, normalize_y=True).fit(X, y)
    model, seconds = timed(lambda: single_task_gp(torch.from_numpy(X), torch.from_numpy(y)))
    with torch.no_grad():
        posterior = model.posterior(torch.from_numpy(test_X))
        mean, reach = posterior.mean[:, 0], norm.ppf(0.95) * posterior.variance[:, 0].sqrt()
    error, score = min(rmse(mean, truth), rmse(plain.predict(test_X), truth)), judged(mean - reach, mean + reach, truth)
    free = run(case, False).get("score")
    return {"peer": error, "peer_score": score["score"], "peer_seconds": seconds, "free_score": free}


def table(frame):
    frame = frame.assign(ratio=frame["error"] / frame["peer"], scores=frame["score"] / frame["peer_score"])
    rows, totals = [], []
    for name, part in frame.groupby("name", sort=False):
        medians = part.groupby("design", sort=False)[["ratio", "coverage", "scores"]].median()
        forms = {"ratio": "{:.2g}", "coverage": "{:.0%}", "scores": "{:.2g}"}
        rows.append([name, *(" / ".join(map(form.format, medians[figure])) for figure, form in forms.items())])
    for title, names in (("The first eight", NAMES), ("The last four", LATER)):
        part = frame[frame["name"].isin(names)]
        errors = [geometric_mean(part["ratio"][(part["design"] == "noisy") == noisy]) for noisy in (False, True)]
        seconds = geometric_mean(part["seconds"] / part["peer_seconds"])
        paid = geometric_mean(part["score"] / part["free_score"])
        totals.append([title, *errors, f"{part['coverage'].mean():.1%}", geometric_mean(part["scores"]), paid, seconds])
    header = [
        "Error, clean",
        "Error, noisy",
        "Coverage",
        "Score over `SingleTaskGP`'s",
        "Over ours without the shape",
        "Fit time over `SingleTaskGP`'s",
    ]
    each = markdown(["Simulator", "Error over the better GP's", "Coverage", "Score over `SingleTaskGP`'s"], rows)
    return each + "\n\n" + markdown(["Simulators", *header], totals)

"""Accuracy, bands and time on simulators from uqtestfuns, beside two plain GPs. Needs the `bench` extra."""

import warnings

import numpy as np
import torch
import uqtestfuns
from scipy.stats import norm, qmc
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from benchmarks.common import (
    geometric_mean,
    monotone,
    options,
    print_header,
    print_row,
    rmse,
    single_task_gp,
    timed,
    warned,
)
from torchmaxmod import ConstrainedGP, fit_maxmod

NAMES = "CantileverBeam2D,DetteExp,OTLCircuit,Piston,Borehole,Sulfur,WingWeight,Friedman10D"
LATER = "Flood,DampedOscillator,Dette8D,LimNonPoly"  # picked after the defaults were settled
CASES = {"few": (10, 0.0), "more": (30, 0.0), "noisy": (10, 0.05)}  # rows an input, and noise over sd(f)
MOST_ROWS, TEST_ROWS = 300, 2000


def simulator(name):
    """The function on the unit cube, which stands for the 0.1% to 99.9% box, and the signs that its slopes keep."""
    function = getattr(uqtestfuns, name)()
    low, high = np.array([marginal.icdf(np.array([0.001, 0.999])) for marginal in function.prob_input.marginals]).T

    def on_cube(U):
        return function(low + np.asarray(U) * (high - low))

    U = 0.999 * np.random.default_rng(0).random((5000, len(low)))
    steps = [on_cube(U + 0.001 * direction) - on_cube(U) for direction in np.eye(len(low))]
    return on_cube, [int((step >= 0).all()) - int((step <= 0).all()) for step in steps]


def draw(name, case, seed):
    """Rows, targets, signs, test points and their truth, all over sd(f)."""
    (function, signs), (rows, noise), random = simulator(name), CASES[case], np.random.default_rng(seed)
    X = qmc.LatinHypercube(len(signs), seed=seed).random(min(rows * len(signs), MOST_ROWS))
    test_X = random.random((TEST_ROWS, len(signs)))
    truth = function(test_X)
    return X, function(X) / truth.std() + noise * random.normal(size=len(X)), signs, test_X, truth / truth.std()


def judged(low, high, truth):
    """The coverage of 90% bands, and their interval score."""
    low, high = np.asarray(low), np.asarray(high)
    outside = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return float(np.mean(outside == 0)), float(np.mean(high - low + 20 * outside))


def ours(X, y, signs, test_X, truth, family="auto"):
    """The error, the coverage, the interval score, the seconds of the fit and of the draws, and whether they warned."""
    model = ConstrainedGP(X, y, monotone(signs), family=family, domain=[[0] * len(signs), [1] * len(signs)])
    _, seconds, first = warned(lambda: fit_maxmod(model))
    posterior, drawing, second = warned(lambda: model.posterior(test_X))
    bands = judged(*posterior.quantile([0.05, 0.95]), truth)
    return rmse(model.predict(test_X), truth), *bands, seconds, drawing, float(bool(first or second))


def peers(X, y, signs, test_X, truth):
    """SingleTaskGP's error, coverage, interval score and seconds; and the error of scikit-learn's GP."""
    kernel = ConstantKernel(1, (1e-2, 1e5)) * RBF([1] * len(signs), (1e-2, 1e3)) + WhiteKernel(1e-3, (1e-10, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plain = GaussianProcessRegressor(kernel, normalize_y=True).fit(X, y)
        model, seconds = timed(lambda: single_task_gp(torch.from_numpy(X), torch.from_numpy(y)))
        with torch.no_grad():
            posterior = model.posterior(torch.from_numpy(test_X))
            mean, reach = posterior.mean[:, 0], norm.ppf(0.95) * posterior.variance[:, 0].sqrt()
    return rmse(mean, truth), *judged(mean - reach, mean + reach, truth), seconds, rmse(plain.predict(test_X), truth)


def report(results):
    """`results` maps a simulator and a case to rows of `ours` and `peers`, one for each design."""
    print_header(
        "Simulator",
        "Case",
        "Error",
        "Over the better GP's",
        "Coverage",
        "Score over SingleTaskGP's",
        "Fit, s",
        "SingleTaskGP, s",
        "Draws, s",
    )
    runs = {key: np.array(rows) for key, rows in results.items()}
    ratios = {key: r[:, 0] / np.minimum(r[:, 6], r[:, 10]) for key, r in runs.items()}
    for key, r in runs.items():
        error, ratio, coverage, score, *seconds = np.median(
            [r[:, 0], ratios[key], r[:, 1], r[:, 2] / r[:, 8], r[:, 3], r[:, 9], r[:, 4]], 1
        )
        print_row(
            *key, f"{error:.1e}", f"{ratio:.2f}", f"{coverage:.0%}", f"{score:.2f}", *(f"{s:.1f}" for s in seconds)
        )
    for noisy in (False, True):
        if keys := [key for key in runs if (key[1] == "noisy") == noisy]:
            coverage = np.mean([runs[key][:, 1] for key in keys])
            error, kind = geometric_mean([ratios[key] for key in keys]), "With" if noisy else "Without"
            print(f"{kind} noise: error {error:.3f} times the better GP's, coverage {coverage:.1%}")
    r = np.concatenate(list(runs.values()))
    score, seconds = geometric_mean(r[:, 2] / r[:, 8]), geometric_mean(r[:, 3] / r[:, 9])
    print(f"Coverage {r[:, 1].mean():.1%} (SingleTaskGP {r[:, 7].mean():.1%}), interval score {score:.2f} times its")
    print(f"A fit takes {seconds:.2f} times its time; the slowest with its draws {(r[:, 3] + r[:, 4]).max():.1f} s")
    print(f"{r[:, 5].sum():.0f} of {len(r)} warned")


if __name__ == "__main__":
    given, results = options(__doc__, names=NAMES, designs=3, family="auto"), {}
    names = LATER if given.names == "later" else given.names
    for key in ((name, case) for name in names.split(",") for case in CASES):
        drawn = [draw(*key, seed) for seed in range(given.designs)]
        results[key] = [(*ours(*data, given.family), *peers(*data)) for data in drawn]
    report(results)

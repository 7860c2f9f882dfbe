"""Ten further curves on the designs of `curves`, which steered no choice. The peer needs R with its package mgcv."""

import io
import subprocess

import numpy as np
from scipy.special import betainc

from benchmarks.common import judged, measured, rmse, timed
from benchmarks.curves import FIGURES, table_of
from torchmaxmod import Concave, Convex, Decreasing, Increasing

CASE = ("curve", "design", "seed")
NOISE, GRID = 0.07, np.linspace(0, 1, 41)
CURVES = {
    "weibull": (lambda x: 1 - np.exp(-((x / 0.35) ** 3)), [Increasing]),
    "late riser": (lambda x: betainc(7, 2, x), [Increasing]),
    "ramp": (lambda x: np.clip((0.75 - x) / 0.4, 0, 1), [Decreasing]),
    "shelf": (lambda x: 0.5 + 4 * (x - 0.5) ** 3, [Increasing]),
    "arctangent": (lambda x: np.arctan(9 * x) / np.arctan(9), [Increasing, Concave]),
    "queue": (lambda x: 0.2 * x / (1.2 - x), [Increasing, Convex]),
    "put option": (lambda x: 0.15 * np.logaddexp(0, 16 * (0.4 - x)), [Decreasing, Convex]),
    "entropy": (lambda x: -2.7 * x * np.log(x + 1e-12), [Concave]),
    "catenary": (lambda x: (np.cosh(6 * (x - 0.55)) - 1) / 12, [Convex]),
    "faint": (lambda x: 0.12 * x**2, [Increasing]),
}
DESIGNS = {
    "n25": lambda random: np.r_[0, 1, random.random(23)],
    "n150": lambda random: np.r_[0, 1, random.random(148)],
    "doses": lambda random: np.repeat([0, *2.0 ** -np.arange(8)], 4),
}
MGCV = """
rows <- read.table(file("stdin"), col.names = c("x", "y"))
fit <- mgcv::gam(y ~ s(x, k = min(10, length(unique(rows$x)))), data = rows, method = "REML")
found <- predict(fit, data.frame(x = seq(0, 1, length.out = 41)), se.fit = TRUE)
write.table(cbind(found$fit, found$se.fit * qnorm(0.95)), col.names = FALSE, row.names = FALSE)
"""


def cases(full):
    return [(curve, design, seed) for curve in CURVES for design in DESIGNS for seed in range(6)] if full else []


def draw(curve, design, seed):
    random, function = np.random.default_rng([seed, list(CURVES).index(curve)]), CURVES[curve][0]
    x = DESIGNS[design](random)
    return x, function(x) + NOISE * random.normal(size=len(x)), function(GRID)


def run(case, shapes):
    x, y, truth = draw(*case)
    return measured(x, y, [shape() for shape in shapes], GRID, truth)


def ours(*case):
    return run(case, CURVES[case[0]][1])


def peers(*case):
    x, y, truth = draw(*case)
    text = "".join(f"{a:.17g} {b:.17g}\n" for a, b in zip(x, y, strict=True))
    done, seconds = timed(
        lambda: subprocess.run(["Rscript", "-e", MGCV], input=text, capture_output=True, text=True, check=True)
    )
    fit, reach = np.loadtxt(io.StringIO(done.stdout)).T
    mgcv = {"error": rmse(fit, truth), "seconds": seconds} | judged(fit - reach, fit + reach, truth)
    methods = {"free": run(case, []), "mgcv": mgcv}
    return {f"{method}_{figure}": found[figure] for method, found in methods.items() for figure in FIGURES}


def table(frame):
    return table_of(frame, ["mgcv"])

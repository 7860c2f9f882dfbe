"""Draw a fit under each constraint, into the folder `gallery`."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot

import torchmaxmod as tm
from torchmaxmod.plot import plot_slice, plot_surface

TRUTHS = {
    tm.Increasing(0): lambda x: np.tanh(10 * x - 5),
    tm.Decreasing(0): lambda x: np.exp(-5 * x),
    tm.Convex(0): lambda x: np.abs(x - 0.4) ** 1.5,
    tm.Concave(0): lambda x: np.log(0.05 + x) - x,
    tm.Bounded(0, 1): lambda x: np.clip(0.5 + 0.7 * np.sin(7 * x), 0, 1),
    tm.Slope(0, -1, 1): lambda x: np.sin(8 * x) / 8,
    tm.Curvature(0, -8, 8): lambda x: np.sin(5 * x) / 3.2,
    tm.Unimodal(0): lambda x: np.exp(-40 * (x - 0.35) ** 2),
    tm.Periodic(0): lambda x: np.exp(np.sin(2 * np.pi * x + 1)),
    tm.Through(0, 0): lambda x: 1 - np.exp(-4 * x),
    tm.Dominates(0, 1): lambda a, b: np.log(0.3 + 1.3 * a + b),
    tm.Complements(0, 1): lambda a, b: (0.1 + a) * (0.1 + b),
    tm.Substitutes(0, 1): lambda a, b: 1 - np.exp(-2 * a - 2 * b),
    tm.JointlyConvex(0, 1): lambda a, b: (a + b - 1) ** 2 + 0.3 * (a - b) ** 2,
    tm.JointlyConcave(0, 1): lambda a, b: np.log(0.3 + a + b) - a**2 - b**2,
}

Path("gallery").mkdir(exist_ok=True)
for constraint, truth in TRUTHS.items():
    random, inputs = np.random.default_rng(0), truth.__code__.co_argcount
    X = random.random((30, inputs))
    y = truth(*X.T) + 0.2 * truth(*X.T).std() * random.normal(size=30)
    model = tm.ConstrainedGP(X, y, [constraint], domain=[[0] * inputs, [1] * inputs])
    tm.fit_maxmod(model)

    figure, ax = pyplot.subplots(figsize=(4, 2.6), layout="constrained")
    if inputs == 1:
        plot_slice(model, ax=ax).get_legend().remove()
    else:
        plot_surface(model, ax=ax)
    figure.savefig(f"gallery/{type(constraint).__name__}.png", dpi=70)
    pyplot.close(figure)

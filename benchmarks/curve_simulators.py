"""Simulators whose output is a curve, beside principal components with a plain GP for each."""

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.special import erfc

from benchmarks.common import RUN, judged, peak_gb, rmse, single_task_gp, timed, warned
from torchmaxmod import Bounded, Concave, ConstrainedGP, Decreasing, Increasing, Through, fit_maxmod

CASE = ("simulator", "runs")
POINTS, DRAWS = 100, 256
EXPLAINED = 0.9999  # The peer keeps the components that hold this share of the variance.


def solved(rates, start, t):
    """The states of all runs at the times `t`: `states x runs x T`."""
    shape = start.shape
    found = solve_ivp(
        lambda time, y: rates(time, *y.reshape(shape)).ravel(),
        t[[0, -1]],
        start.ravel(),
        t_eval=t,
        rtol=1e-8,
        atol=1e-11,
    )
    return found.y.reshape(*shape, len(t))


def epidemic(X, t):
    """The recovered share in an SIR model, by the rates of infection and of recovery, and the first infected."""
    infection, recovery, first = 0.25 + 0.35 * X[:, 0], 0.07 + 0.1 * X[:, 1], 0.002 + 0.018 * X[:, 2]

    def rates(time, susceptible, infected):
        new = infection * susceptible * infected
        return np.stack([-new, new - recovery * infected])

    return 1 - solved(rates, np.stack([1 - first, first]), 80 * t).sum(0)


def cooling(X, t):
    """The temperature of a part that loses heat by convection and by radiation."""
    convection, emissivity, start, room = (
        0.5 + 3 * X[:, 0],
        0.2 + 0.7 * X[:, 1],
        0.7 + 0.5 * X[:, 2],
        0.27 + 0.05 * X[:, 3],
    )
    return solved(lambda time, T: -convection * (T - room) - 4 * emissivity * (T**4 - room**4), start[None], t)[0]


def breakthrough(X, t):
    """The share of a tracer that has arrived at the end of a column, by its speed, dispersion, delay and decay."""
    speed, spread, delay, decay = (
        low + (high - low) * x[:, None]
        for (low, high), x in zip([(2, 4), (0.05, 0.3), (1, 1.6), (0, 0.8)], X.T, strict=True)
    )
    time, drift = np.maximum(t, 1e-9) / delay, np.sqrt(speed**2 + 4 * decay * spread)
    parts = (
        np.exp((speed - s * drift) / (2 * spread)) * erfc((1 - s * drift * time) / np.sqrt(4 * spread * time))
        for s in (1, -1)
    )
    return sum(parts) / 2


def hardening(X, t):
    """The stress in a bar against its strain: by its stiffness, yield stress, two terms of hardening and a knee."""
    stiffness, limit, gain, rate, knee = (
        low + (high - low) * x[:, None]
        for (low, high), x in zip([(8, 20), (0.6, 1.2), (0.1, 0.6), (1, 5), (1.5, 4)], X.T, strict=True)
    )
    return stiffness * t / (1 + (stiffness * t / limit) ** knee) ** (1 / knee) + gain * -np.expm1(-rate * t)


# Each with its number of inputs and its shape.
SIMULATORS = {
    "epidemic": (epidemic, 3, [Increasing("t"), Bounded(0, 1)]),
    "cooling": (cooling, 4, [Decreasing("t")]),
    "breakthrough": (breakthrough, 4, [Increasing("t"), Bounded(0, 1)]),
    "hardening": (hardening, 5, [Increasing("t"), Concave("t"), Through({"t": 0}, 0.0)]),
}


def draw(name, runs, points=POINTS, seed=0):
    """The times, the runs and their curves, and 200 more of both."""
    (simulator, inputs, _), random, t = SIMULATORS[name], np.random.default_rng(seed), np.linspace(0, 1, points)
    X, test_X = random.random((runs, inputs)), random.random((200, inputs))
    return t, X, simulator(X, t), test_X, simulator(test_X, t)


def cases(full):
    return [(name, runs) for name in SIMULATORS for runs in (40, 400)] if full else [("epidemic", 40)]


def ours(name, runs):
    t, X, Y, test_X, truth = draw(name, runs)
    model = ConstrainedGP(X, Y, SIMULATORS[name][2], output_axis=("t", t))
    _, seconds, given = warned(lambda: fit_maxmod(model))
    error = rmse(model.predict(test_X), truth)
    figures = {
        "seconds": seconds,
        "warned": bool(given),
        "error": error,
        "left_out": model.leave_one_out().rmse / error,
    }
    if not RUN.draws:
        return figures
    paths, drawing = timed(lambda: model.sample(test_X, DRAWS))
    low, high = np.quantile(paths.numpy(), [0.05, 0.95], axis=0)
    varies = truth.std(0) > 1e-6 * truth.std()  # A band at a value that every run shares would cover by rounding alone.
    return (
        figures | judged(low[:, varies], high[:, varies], truth[:, varies]) | {"drawing": drawing, "memory": peak_gb()}
    )


def principal_gps(X, Y, test_X):
    """The mean and `DRAWS` draws at `test_X`."""
    X, Y, test_X = map(torch.from_numpy, (X, Y, test_X))
    _, sizes, curves = torch.linalg.svd(Y - Y.mean(0), full_matrices=False)
    curves = curves[: int((sizes.square().cumsum(0) < EXPLAINED * sizes.square().sum()).sum()) + 1]
    models = [single_task_gp(X, scores) for scores in curves @ (Y - Y.mean(0)).mT]
    with torch.no_grad():
        found = [model.posterior(test_X) for model in models]
        means = torch.cat([own.mean for own in found], -1)
        draws = torch.cat([own.rsample(torch.Size([DRAWS])) for own in found], -1)
    return Y.mean(0) + means @ curves, Y.mean(0) + draws @ curves


def peers(name, runs):
    _, X, Y, test_X, truth = draw(name, runs)
    (mean, _), seconds = timed(lambda: principal_gps(X, Y, test_X))
    return {"peer": rmse(mean, truth), "peer_seconds": seconds}

"""What all benchmarks share: one thread, timing, memory, and the peer GP."""

import argparse
import collections
import resource
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from torchmaxmod import ConstrainedGP, Decreasing, Increasing, fit_maxmod
from torchmaxmod.errors import MaxModWarning

RUN = SimpleNamespace(data=None, draws=True)  # the scorecard's options, as each of its workers sets them
LEAST_ERROR = 1e-5  # of sd(f): the noise floor is ten times as large, so smaller errors differ by chance


def data_file(name):
    return Path(RUN.data) / name


def use_one_thread():
    torch.set_num_threads(1)
    threadpool_limits(1)


def options(description, **flags):
    """Parse `--data DIR` and further flags with their defaults, and go to one thread."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", help="the folder that holds flood.csv and the other tables")
    for name, default in flags.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    use_one_thread()
    return parser.parse_args()


def timed(function, repeats=1):
    """The last result, and the median time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, sorted(times)[len(times) // 2]


def peak_gb():
    """The most memory that the process has held so far, imports included."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def fitted(model):
    """Fit a BoTorch model, or a list of them, in the usual way."""
    from botorch.fit import fit_gpytorch_mll
    from gpytorch.mlls import ExactMarginalLogLikelihood

    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def single_task_gp(X, y):
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize

    return fitted(SingleTaskGP(X, y[:, None], input_transform=Normalize(X.shape[1])))


def mlp(inputs, outputs, width=32, depth=2):
    sizes = [inputs, *[width] * depth]
    hidden = [part for size in sizes[:-1] for part in (torch.nn.Linear(size, width), torch.nn.ReLU())]
    return torch.nn.Sequential(*hidden, torch.nn.Linear(width, outputs))


def train_step(network, optimiser, y, *inputs):
    optimiser.zero_grad()
    (network(*inputs)[:, 0] - y).square().mean().backward()
    optimiser.step()


def warned(function):
    """The result of `function`, its time in seconds, and the classes of our warnings that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result, seconds = timed(function)
    return result, seconds, sorted({w.category.__name__ for w in caught if issubclass(w.category, MaxModWarning)})


def rmse(values, truth):
    return float(np.sqrt(np.mean((np.asarray(values) - np.asarray(truth)) ** 2)))


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def monotone(signs):
    """The constraints for a sign, or 0, for each input."""
    return [(Increasing if sign > 0 else Decreasing)(dim) for dim, sign in enumerate(signs) if sign]


def fit(X, y, constraints=(), **options):
    """The fitted model, and the figures of its fit."""
    model = ConstrainedGP(X, y, constraints, **options)
    _, seconds, given = warned(lambda: fit_maxmod(model))
    return model, {"seconds": seconds, "warned": bool(given), "knots": model.basis.size}


def judged(low, high, truth):
    """The coverage of 90% bands, and their interval score."""
    low, high, truth = np.asarray(low), np.asarray(high), np.asarray(truth)
    outside = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return {"coverage": float(np.mean(outside == 0)), "score": float(np.mean(high - low + 20 * outside))}


def bands(model, X, truth, observation_noise=False):
    """The figures of a model's 90% bands, unless the run leaves the draws out."""
    if not RUN.draws:
        return {}
    posterior, seconds, given = warned(lambda: model.posterior(X, observation_noise))
    figures = {"drawing": seconds, "mixed_poorly": bool(given), "sd": float(posterior.variance.mean().sqrt())}
    return judged(*posterior.quantile([0.05, 0.95]), truth) | figures


def left_out(model):
    """The model's own estimate of its error. It goes with the draws, since the two share their costly part."""
    return {"left_out": model.leave_one_out().rmse} if RUN.draws else {}


def measured(X, y, constraints, test_X, truth, observation_noise=False, **options):
    """The usual figures of a case: those of the fit and of its bands, and the RMSE at the test points."""
    model, figures = fit(X, y, constraints, **options)
    error = max(rmse(model.predict(test_X), truth), LEAST_ERROR * float(np.asarray(truth).std()))
    return figures | {"error": error} | bands(model, test_X, truth, observation_noise) | left_out(model)


def signs_of(*groups):
    """The sign of each column, from the names of the increasing, the decreasing and the free ones."""
    return {column: sign for group, sign in zip(groups, (1, -1, 0), strict=True) for column in group.split()}


def frames_of(results):
    """For each suite, a frame with a row for each case, and a column for each of its parts and figures."""
    import pandas as pd

    rows = collections.defaultdict(list)
    for result in results:
        rows[result["suite"]].append(result["case"] | {name: own for name, own in result.items() if name != "case"})
    return {name: pd.DataFrame(own) for name, own in rows.items()}


def line(*cells):
    return "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |"


def markdown(header, rows):
    return "\n".join([line(*header), "|---" * len(header) + "|", *(line(*row) for row in rows)])


def print_row(*cells):
    print(line(*cells), flush=True)


def print_header(*cells):
    print(markdown(cells, []))

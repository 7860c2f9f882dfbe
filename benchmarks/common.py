"""What all benchmarks share: one thread, timing, memory, and the peer GP."""

import argparse
import resource
import time
import warnings

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from torchmaxmod import Decreasing, Increasing
from torchmaxmod.errors import MaxModWarning


def options(description, **flags):
    """Parse `--data DIR` and further flags with their defaults, and go to one thread."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", help="the folder that holds flood.csv and the other tables")
    for name, default in flags.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    torch.set_num_threads(1)
    threadpool_limits(1)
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


def print_row(*cells):
    print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def print_header(*cells):
    print_row(*cells)
    print("|---" * len(cells) + "|")

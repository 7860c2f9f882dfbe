"""What all benchmarks share: one thread, timing, memory, and the peer GP."""

import argparse
import resource
import time

import torch


def options(description, **flags):
    """Parse `--data DIR` and further flags with their defaults, and go to one thread."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", help="the folder that holds flood.csv and the other tables")
    for name, default in flags.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    torch.set_num_threads(1)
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

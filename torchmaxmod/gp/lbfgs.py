"""Hyperparameter training by L-BFGS-B."""

import math
from collections.abc import Callable

import gpytorch
import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torchmaxmod.common.threads import one_blas_thread
from torchmaxmod.errors import SolverError


def log_prior(module: gpytorch.Module) -> Tensor | float:
    """The log density of all priors registered in `module`."""
    return sum(prior.log_prob(closure(owner)).sum() for _, owner, prior, closure, _ in module.named_priors())


def maximise(
    module: gpytorch.Module,
    log_marginal_likelihood: Callable[[], Tensor],
    count: int,
    iterations: int,
    late: Callable[[], bool] = bool,
) -> float:
    """Maximise marginal likelihood times priors over the trainable parameters; return the marginal likelihood reached.

    The parameters end at the best point seen. The loss is divided by `count`, the number of rows,
    so that the first step is of moderate length. Training ends early once it is `late`.
    """
    parameters, bounds = _trainable(module)
    if not parameters:
        return float(log_marginal_likelihood())
    best = (math.inf, math.nan, torch.cat([p.detach().reshape(-1) for p in parameters]).cpu().numpy())

    def assign(vector: np.ndarray) -> None:
        parts = torch.from_numpy(vector).split([p.numel() for p in parameters])
        with torch.no_grad():
            for parameter, part in zip(parameters, parts, strict=True):
                parameter.copy_(part.view_as(parameter))

    def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        assign(vector)
        try:
            with torch.enable_grad():
                log_likelihood = log_marginal_likelihood()
                loss = -(log_likelihood + log_prior(module)) / count
            if not loss.requires_grad:
                return loss.item(), np.zeros_like(vector)
            gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
            gradient = torch.cat([g.reshape(-1) for g in gradients]).cpu().numpy()
            if not (math.isfinite(loss.item()) and np.isfinite(gradient).all()):
                raise SolverError("The marginal likelihood is not finite. Check the starting hyperparameters.")
        except SolverError:
            if math.isinf(best[0]):
                raise
            return best[0] + 10 + abs(best[0]), np.zeros_like(vector)  # makes the line search step back
        if loss.item() < best[0]:
            best = (loss.item(), log_likelihood.item(), vector.copy())
        return loss.item(), gradient

    losses: list[float] = []

    def stop_when_flat(_: np.ndarray) -> None:
        losses.append(best[0] * count)
        flat = len(losses) > 3 and losses[-4] - losses[-1] < max(0.05, 0.004 * math.sqrt(count))  # in nats
        if flat or late():
            raise StopIteration

    options = {"maxiter": iterations, "maxfun": 3 * iterations // 2 + 5, "maxcor": 30, "gtol": 1e-3 / count, "ftol": 0}
    try:
        with one_blas_thread():
            scipy.optimize.minimize(
                objective, best[2], jac=True, method="L-BFGS-B", bounds=bounds, callback=stop_when_flat, options=options
            )
    finally:
        assign(best[2])
    return best[1]


def _trainable(module: gpytorch.Module) -> tuple[list[Tensor], list[tuple[float, float]]]:
    parameters: list[Tensor] = []
    bounds: list[tuple[float, float]] = []
    for name, parameter in module.named_parameters():
        if parameter.requires_grad:
            path, _, leaf = name.rpartition(".")
            owner = module.get_submodule(path)
            limits = getattr(owner, "BOUNDS", {}).get(leaf, (-math.inf, math.inf))
            constraint = getattr(owner, f"{leaf}_constraint", None)
            if constraint is not None and not constraint.enforced:  # left to the optimiser, as in BoTorch
                limits = (float(constraint.lower_bound.max()), float(constraint.upper_bound.min()))
            parameters.append(parameter)
            bounds += [limits] * parameter.numel()
    return parameters, bounds

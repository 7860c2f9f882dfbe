"""Regret at equal cost under the knowledge gradient, beside SingleTaskMultiFidelityGP. Needs the `bench` extra.

The last input is a fidelity, with which the objective rises. Only its value at a fidelity of 1 counts.
"""

import functools
import time

import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction, PosteriorMean, qMultiFidelityKnowledgeGradient
from botorch.acquisition.cost_aware import GenericCostAwareUtility
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import SingleTaskMultiFidelityGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin, Hartmann
from linear_operator.utils.errors import NotPSDError

from benchmarks.common import fitted
from benchmarks.objectives import negated, searched
from benchmarks.problems import unit_cube
from torchmaxmod import Increasing
from torchmaxmod.botorch import MaxModGP

CASE = ("name", "seed", "budget")
NOISE, FIRST, FIXED_COST = 0.02, 8, 0.5
FLOOR = NOISE / 100
SEARCH = {"q": 1, "num_restarts": 3, "raw_samples": 64, "retry_on_optimization_warning": False}


def learning(X):
    """An accuracy. A high rate learns sooner and ends lower, so short runs mislead."""
    rate, decay, epochs = X.unbind(-1)
    final = 0.95 - 0.8 * (rate - 0.35) ** 2 - 0.5 * (decay - 0.6 + 0.4 * (rate - 0.35)) ** 2
    return (final - 0.6 * (-(2 + 5 * rate) * (0.1 + epochs)).exp())[:, None]


def meshed(X):
    """Branin's function, less an error that falls with the square of the mesh size."""
    return negated(Branin())[0](X[:, :2]) - ((0.3 + X[:, 0] * X[:, 1]) * (1 - X[:, 2]) ** 2)[:, None]


def converging(X):
    """Hartmann's function of three inputs, of which a short run reaches only a part."""
    return (-Hartmann(3).evaluate_true(X[:, :3]) * (1 - 0.7 * (-(2 + 2 * X[:, 0]) * X[:, 3]).exp()))[:, None]


FUNCTIONS = {"learning": (learning, 3), "meshed": (meshed, 3), "converging": (converging, 4)}


@functools.cache
def objective(name):
    function, inputs = FUNCTIONS[name]
    return searched(function, inputs, [Increasing(inputs - 1)])


def per_cost(X, gains):
    """`InverseCostWeightedUtility` multiplies losses by the cost, so its choice depends on the cost's unit."""
    return gains / (FIXED_COST + X[..., -1]).sum(-1)


def recommended(model, inputs):
    """The point with the best mean at full fidelity, and that mean."""
    mean = FixedFeatureAcquisitionFunction(PosteriorMean(model), inputs, [inputs - 1], [1.0])
    point, value = optimize_acqf(mean, unit_cube(inputs - 1), **SEARCH)
    return torch.nn.functional.pad(point, (0, 1), value=1.0), value


def loop(name, seed, budget, is_ours):
    torch.manual_seed(seed)
    problem, started, regrets, costs = objective(name), time.process_time(), [], []
    inputs, last, noise = problem.inputs, problem.inputs - 1, NOISE * torch.randn(200, 1, dtype=torch.float64)
    X = torch.quasirandom.SobolEngine(inputs, scramble=True, seed=seed).draw(FIRST, dtype=noise.dtype)
    utility = GenericCostAwareUtility(per_cost)
    project = functools.partial(project_to_target_fidelity, target_fidelities={last: 1.0}, d=inputs)
    while (spent := sum(costs)) < budget:
        Y = problem.function(X) + noise[: len(X)]
        model = fitted(
            MaxModGP(X, Y, problem.shapes[0]) if is_ours else SingleTaskMultiFidelityGP(X, Y, data_fidelities=[last])
        )
        point, value = recommended(model, inputs)
        gradient = qMultiFidelityKnowledgeGradient(
            model, 16, current_value=value, cost_aware_utility=utility, project=project
        )
        options = {"maxiter": 50, "num_inner_restarts": 3, "raw_inner_samples": 64}
        try:
            X = torch.cat([X, optimize_acqf(gradient, unit_cube(inputs), options=options, **SEARCH)[0]])
        except NotPSDError:  # GPyTorch's fantasies can fail on a smooth fit. A user would then run the best point.
            X = torch.cat([X, point])
        regrets.append(max(problem.regret(point), FLOOR))
        costs.append(min(FIXED_COST + float(X[-1, last]), budget - spent))
    # Each recommendation stands for as long as the next run takes.
    error = float((torch.tensor(regrets).log() @ torch.tensor(costs) / budget).exp())
    return {"error": error, "final": regrets[-1], "seconds": (time.process_time() - started) / len(costs)}


def cases(full):
    return [(name, seed, 8) for name in FUNCTIONS for seed in range(3)] if full else [("learning", 0, 3)]


def ours(*case):
    return loop(*case, True)


def peers(*case):
    return {f"peer_{figure}": value for figure, value in loop(*case, False).items()}

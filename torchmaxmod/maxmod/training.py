"""Training the model's own hyperparameters, starting from the pilot's."""

import math
import warnings
from collections.abc import Callable

import gpytorch
import torch
from torch import Tensor

from torchmaxmod.errors import ShapeWarning
from torchmaxmod.inference.gaussian import FunctionSpace, Gaussian
from torchmaxmod.inference.kernels import AnovaKernel
from torchmaxmod.inference.noise import LearntNoise
from torchmaxmod.inference.optimise import maximise
from torchmaxmod.maxmod.pilot import Pilot
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.report import contradiction


@torch.no_grad()
def adopt(model: ConstrainedGP, pilot: Pilot, loc: Tensor) -> None:
    """Copy to the model's trainable parameters what the pilot knows of them; `loc` is the mean of y."""
    ratio = model._spread / float(model._scale)
    if isinstance(model.covar_module, AnovaKernel):
        shifts = {"raw_variance": 2 * math.log(ratio), "raw_coupling": -2 * math.log(ratio)}
        for name, parameter in model.covar_module.named_parameters():
            if parameter.requires_grad:
                parameter.copy_(getattr(pilot.kernel, name) + shifts.get(name, 0.0))
    mean = model.mean_module
    if type(mean) is gpytorch.means.ConstantMean and mean.raw_constant.requires_grad and not list(mean.constraints()):
        mean.raw_constant.copy_(ratio * pilot.mean.constant + (loc - model._loc) / model._scale)
    _set_noise(model, pilot.noise * model._spread**2)


def train(model: ConstrainedGP) -> None:
    """Maximise the marginal likelihood on the final basis, then solve for the MAP."""
    variances = model._rows.variances
    exact = variances is not None and bool((variances == 0).all())

    def evidence() -> Tensor:
        return model._gaussian().log_evidence()

    if not isinstance(model.covar_module, AnovaKernel):
        _train_from_two_starts(model, evidence)
    elif model.basis.active_dims and not exact:  # a grid that barely interpolates would ask for a rough kernel
        maximise(model, evidence, model._count, 12)
    with torch.no_grad():
        _solve_with_honest_noise(model)


def _train_from_two_starts(model: ConstrainedGP, evidence: Callable[[], Tensor]) -> None:
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    first = [parameter.detach().clone() for parameter in parameters]
    results = []
    for shorter in (False, True):
        with torch.no_grad():
            for parameter, value in zip(parameters, first, strict=True):
                parameter.copy_(value)
            if shorter:
                for kernel in model.covar_module.modules():
                    if getattr(kernel, "has_lengthscale", False) and kernel.raw_lengthscale.requires_grad:
                        least = kernel.raw_lengthscale_constraint.lower_bound
                        kernel.lengthscale = least + (kernel.lengthscale - least) / 4
            else:  # an untrained kernel with little noise gives a wild first step
                _set_noise(model, max(float(model._typical_noise()), 0.01 * model._spread**2))
        results.append((maximise(model, evidence, model._count, 60), [p.detach().clone() for p in parameters]))
    with torch.no_grad():
        for parameter, value in zip(parameters, max(results, key=lambda result: result[0])[1], strict=True):
            parameter.copy_(value)


def _solve_with_honest_noise(model: ConstrainedGP) -> None:
    """Solve, and raise the noise to match the MAP's residuals: the likelihood ignores the constraints."""
    solution = model._solve()
    message = contradiction(*solution)
    if _widen(model, solution[0]):
        solution = model._solve()
    for _ in range(5):
        gaussian, _, mode = solution
        binding = (mode.multipliers > 0).sum()
        if not binding:
            break
        freedom = min(float(gaussian.residual_freedom() + binding), gaussian.data.count)
        ratio = float(gaussian.misfit(mode.coefficients) / freedom / gaussian.noise)
        if ratio < 1.05 or not _set_noise(model, ratio * float(model._typical_noise())):
            break
        solution = model._solve()
    model._kept()["solution"] = solution
    if message:
        warnings.warn(message, ShapeWarning, stacklevel=5)


def _widen(model: ConstrainedGP, gaussian: Gaussian) -> bool:
    """Scale a learnt noise and the default kernel together, which widens the intervals and leaves the MAP.

    Maximum likelihood leaves them too narrow, because knots and kernel were fitted to the same rows, and
    because the kernel may be the wrong one. Leave-one-out errors show the latter.
    """
    fitted = sum(3 + len(knots) - 2 for knots in model.basis.knots.values())  # kernel parameters and inner knots
    factor = 1 / (1 - min(fitted / max(float(gaussian.residual_freedom()), 1.0), 1 / 3))
    if isinstance(gaussian, FunctionSpace):
        factor *= float(gaussian.leave_one_out().square().mean().clamp(1, 4))
    if not _set_noise(model, factor * float(model._typical_noise())):
        return False
    kernel = model.covar_module
    if isinstance(kernel, AnovaKernel) and all(parameter.requires_grad for parameter in kernel.parameters()):
        kernel.raw_variance.add_(math.log(factor))
        kernel.raw_coupling.sub_(math.log(factor))
    return True


def _set_noise(model: ConstrainedGP, variance: float) -> bool:
    """Set the noise, as far as its limits allow, if it is learnt; say whether it is."""
    noise = model.likelihood.noise_covar
    if not getattr(getattr(noise, "raw_noise", None), "requires_grad", False):
        return False
    value = noise.raw_noise.new_full((1,), variance)
    if not isinstance(noise, LearntNoise):
        limits = noise.raw_noise_constraint
        value = value.clamp(1.01 * limits.lower_bound + 1e-300, 0.99 * limits.upper_bound)
    noise.noise = value
    return True

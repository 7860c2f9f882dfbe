"""GPyTorch modules as plain data, by their constructors' arguments, so that a file holds no code."""

from typing import Any

import gpytorch
import torch
from gpytorch import constraints, kernels, likelihoods, means, priors

from torchmaxmod.kernels.modules import AnovaKernel, ProductMaternKernel

_COMMON = ("ard_num_dims", "active_dims")

# Each class that a file can name, with the attributes that are also its arguments.
_ARGUMENTS: dict[type, tuple[str, ...]] = {
    AnovaKernel: ("num_inputs",),
    ProductMaternKernel: ("nu", *_COMMON),
    kernels.MaternKernel: ("nu", *_COMMON),
    kernels.RBFKernel: _COMMON,
    kernels.RQKernel: _COMMON,
    kernels.PeriodicKernel: _COMMON,
    kernels.LinearKernel: _COMMON,
    kernels.PolynomialKernel: ("power", "active_dims"),
    kernels.ScaleKernel: ("base_kernel", "active_dims"),
    kernels.AdditiveKernel: (),
    kernels.ProductKernel: (),
    means.ZeroMean: (),
    means.ConstantMean: (),
    means.LinearMean: (),
    likelihoods.GaussianLikelihood: (),
    priors.NormalPrior: ("loc", "scale"),
    priors.LogNormalPrior: ("loc", "scale"),
    priors.GammaPrior: ("concentration", "rate"),
    priors.HalfCauchyPrior: ("scale",),
    constraints.Interval: ("lower_bound", "upper_bound"),
    constraints.GreaterThan: ("lower_bound",),
    constraints.LessThan: ("upper_bound",),
    constraints.Positive: (),
}
_CLASSES = {kind.__name__: kind for kind in _ARGUMENTS}


class _Foreign(Exception):
    """Part of a module is not in the table."""


def describe(module: torch.nn.Module) -> dict[str, Any] | None:
    """How to build `module` again, or `None` if only its owner can."""
    try:
        description = _describe(module)
        with torch.device("cpu"):
            rebuilt = build(description)
        return description if rebuilt.state_dict().keys() == module.state_dict().keys() else None
    except (_Foreign, TypeError):
        return None


def build(description: dict[str, Any]) -> Any:
    """The module that `describe` described, with its parameters not yet loaded."""
    arguments = {
        name: build(value) if isinstance(value, dict) else value for name, value in description["arguments"].items()
    }
    with torch.random.fork_rng(devices=[]):  # LinearMean starts from random weights
        return _CLASSES[description["class"]](*map(build, description["parts"]), **arguments)


def _describe(module: Any) -> dict[str, Any]:
    if type(module) not in _ARGUMENTS:
        raise _Foreign
    arguments = {name: _plain(getattr(module, name)) for name in _ARGUMENTS[type(module)]}
    if arguments.get("active_dims") is not None:
        arguments["active_dims"] = arguments["active_dims"].tolist()
    if isinstance(module, means.LinearMean):
        arguments = {"input_size": len(module.weights), "bias": module.bias is not None}
    if isinstance(module, constraints.Interval):
        if not module.enforced:
            arguments["transform"] = None
        elif not torch.equal(*_transforms(module, type(module)(**arguments))):
            raise _Foreign
    elif isinstance(module, gpytorch.Module) and not isinstance(module, AnovaKernel | priors.Prior):
        for name, child in getattr(module, "noise_covar", module).named_children():
            if name.endswith(("_constraint", "_prior")):
                name = name.removeprefix("raw_").replace("mean_prior", "constant_prior")
                arguments[name] = _describe(child)
    parts = [_describe(part) for part in getattr(module, "kernels", ())]
    return {"class": type(module).__name__, "arguments": arguments, "parts": parts}


def _plain(value: Any) -> Any:
    if isinstance(value, torch.nn.Module):
        return _describe(value)
    return value.detach().cpu() if isinstance(value, torch.Tensor) else value


def _transforms(own: Any, standard: Any) -> tuple[torch.Tensor, torch.Tensor]:
    probe = torch.full_like(own.lower_bound, 0.3)
    return own.transform(probe), standard.to(probe).transform(probe)

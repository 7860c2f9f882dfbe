"""The pilot GP, whose hyperparameters score the moves.

A kernel trained on two knots an input has a long lengthscale, and then no new knot seems to matter.
So the pilot is trained on a fine layout, which the likelihood can afford at any size.
"""

import math

import gpytorch
import torch
from torch import Tensor

from torchmaxmod.basis.layout import Layout
from torchmaxmod.inference.data import Data
from torchmaxmod.inference.gaussian import Gaussian, condition
from torchmaxmod.inference.hyperparameters import Hyperparameters
from torchmaxmod.inference.kernels import AnovaKernel
from torchmaxmod.inference.noise import LEARNT_FLOOR
from torchmaxmod.inference.optimise import maximise
from torchmaxmod.inference.prior import build_prior
from torchmaxmod.problem.problem import Problem

State = list[Tensor]


class Pilot(gpytorch.Module):
    """The default kernel, a constant mean and a noise level, for standardised targets.

    Args:
        domain: The `2 x D` box.
        floor: The least noise. Known noise is only a floor: a coarse basis leaves more unexplained.
    """

    def __init__(self, domain: Tensor, floor: float = LEARNT_FLOOR) -> None:
        super().__init__()
        self.domain, self.floor = domain, min(max(floor, LEARNT_FLOOR), 1e12)
        self.BOUNDS = {"raw_noise": (math.log(self.floor), math.log(self.floor) + 40)}
        with torch.device(domain.device):
            self.kernel = AnovaKernel(domain.shape[1])
            self.mean = gpytorch.means.ConstantMean().double()
        self.raw_noise = torch.nn.Parameter(domain.new_zeros(()))
        self.noise = 0.1

    @property
    def noise(self) -> float:
        return math.exp(self.raw_noise.item())

    @noise.setter
    def noise(self, value: float) -> None:
        self.raw_noise.data.fill_(math.log(max(value, self.floor)))

    def gaussian(self, layout: Layout, data: Data) -> Gaussian:
        """The posterior without constraints."""
        return condition(build_prior(layout, self.domain, self.kernel, self.mean), data, self.raw_noise.exp())

    def evidence(self, layout: Layout, data: Data) -> float:
        """The log marginal likelihood as the hyperparameters stand."""
        return float(self.gaussian(layout, data).log_evidence())

    def fit(self, layout: Layout, data: Data, iterations: int) -> float:
        """Train, and return the log marginal likelihood."""
        return maximise(self, lambda: self.gaussian(layout, data).log_evidence(), data.count, iterations)

    def lift(self, dims: list[int], variance: float) -> None:
        """Give `dims` at least some variance, so that training can tell whether they matter."""
        raw = self.kernel.raw_variance.data
        raw[dims] = raw[dims].clamp_min(math.log(variance))

    @torch.no_grad()
    def handed_to(self, own: Hyperparameters, problem: Problem, loc: float) -> Hyperparameters:
        """A copy of `own` with what the pilot knows of its trainable parameters; `loc` is the mean of y."""
        own, ratio = own.copy(), problem.spread / problem.scale
        if isinstance(own.covar_module, AnovaKernel):
            shifts = {"raw_variance": 2 * math.log(ratio), "raw_coupling": -2 * math.log(ratio)}
            for name, parameter in own.covar_module.named_parameters():
                if parameter.requires_grad:
                    parameter.copy_(getattr(self.kernel, name) + shifts.get(name, 0.0))
        mean = own.mean_module
        if (
            type(mean) is gpytorch.means.ConstantMean
            and mean.raw_constant.requires_grad
            and not list(mean.constraints())
        ):
            mean.raw_constant.copy_(ratio * self.mean.constant + (loc - problem.loc) / problem.scale)
        own.set_noise(self.noise * problem.spread**2)
        return own

    def snapshot(self) -> State:
        return [parameter.detach().clone() for parameter in self.parameters()]

    def restore(self, state: State) -> None:
        for parameter, value in zip(self.parameters(), state, strict=True):
            parameter.data.copy_(value)


def spread_knots(x: Tensor, ends: Tensor, count: int) -> Tensor:
    """At most `count` knots: the values of a discrete input, or else half by rank and half by distance."""
    values, repeats = x.clamp(*ends.tolist()).unique(return_counts=True)
    span = ends[1] - ends[0]
    if len(values) > count:
        rank = (repeats.cumsum(0) - repeats / 2) / len(x)
        place = (rank + (values - ends[0]) / span) / 2
        targets = torch.arange(1, count - 1, dtype=x.dtype, device=x.device) / (count - 1)
        values = values[torch.searchsorted(place, targets + 1e-6).clamp_max(len(values) - 1)].unique()
    inner = values[(values > ends[0] + 1e-6 * span) & (values < ends[1] - 1e-6 * span)]
    return torch.cat([ends[:1], inner, ends[1:]])

"""Kernels that are products over the inputs, so that a grid's covariance stays in Kronecker factors."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchmaxmod.errors import InputError

NUGGET = 1e-8  # keeps constraint rows far enough from dependent for an active-set solver


def matern(distance: Tensor, nu: float) -> Tensor:
    """The Matérn correlation at a non-negative scaled distance."""
    r = math.sqrt(2 * nu) * distance
    return torch.exp(-r) * (1 if nu == 0.5 else 1 + r if nu == 1.5 else 1 + r + r.square() / 3)


class ProductMaternKernel(gpytorch.kernels.Kernel):
    """A product of one-dimensional Matérn kernels.

    GPyTorch's `MaternKernel` uses the Euclidean distance, is no product, and so needs a dense matrix
    for each grid.

    Args:
        nu: The smoothness: 0.5, 1.5 or 2.5.
        **kwargs: The options of any GPyTorch kernel, such as `ard_num_dims`.
    """

    has_lengthscale = True

    def __init__(self, nu: float = 2.5, **kwargs: Any) -> None:
        if nu not in (0.5, 1.5, 2.5):
            raise InputError(f"nu must be 0.5, 1.5 or 2.5, not {nu!r}.")
        super().__init__(**kwargs)
        self.nu = nu

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        x1, x2 = x1 / self.lengthscale, x2 / self.lengthscale
        offsets = x1 - x2 if diag else x1[..., :, None, :] - x2[..., None, :, :]
        return matern(offsets.abs(), self.nu).prod(-1)


class AnovaKernel(gpytorch.kernels.Kernel):
    """The default kernel: for a block, `Π_j (1 + ρ v_j c_j) / ρ` on the unit cube.

    `c_j` is a Matérn 5/2 kernel on a warped input, centred and scaled to a mean variance of 1. So the
    variance `v_j` says how much an input matters, its lengthscale how much it bends, its warp at which
    end, and the coupling `ρ` how much the inputs of a block interact. Each keeps its meaning when
    knots, inputs or blocks are added, and no parameter changes shape.
    """

    # The range of each raw parameter: logarithms, but for the warp.
    BOUNDS = {
        "raw_variance": (-20.0, 7.0),
        "raw_length": (-5.0, 3.5),
        "raw_warp": (-7.0, 7.0),
        "raw_coupling": (-7.0, 12.0),
    }

    def __init__(self, num_inputs: int) -> None:
        super().__init__()
        self.num_inputs = num_inputs
        for name, (centre, _) in self.hyperpriors().items():
            self.register_parameter(name, torch.nn.Parameter(torch.full((num_inputs,), centre, dtype=torch.float64)))
        self.register_prior("prior", gpytorch.priors.NormalPrior(0.0, 1.0), _prior_scores)

    def hyperpriors(self) -> dict[str, tuple[float, float]]:
        return {
            "raw_variance": (-math.log(self.num_inputs), 1.0),
            "raw_length": (0.0, 0.5),
            "raw_warp": (0.0, 0.7),
            "raw_coupling": (-1.0, 1.0),
        }

    def _raw(self, name: str, dims: Tensor) -> Tensor:
        return getattr(self, name).index_select(0, dims).clamp(*self.BOUNDS[name])

    def effects(self, dims: Sequence[int], points: Tensor) -> Tensor:
        """`v_j c_j` between the points of each input: `d x k -> d x k x k`."""
        index = torch.tensor(dims, device=points.device)
        stretch, inside = self._raw("raw_warp", index).exp()[:, None], points.clamp(0, 1)
        warped = inside * stretch / (1 + inside * (stretch - 1))
        nodes = (torch.arange(16, dtype=points.dtype, device=points.device) + 0.5) / 16
        both = torch.cat([warped, nodes.expand(len(dims), -1)], 1) / self._raw("raw_length", index).exp()[:, None]
        correlation = matern((both[:, :, None] - both[:, None, :]).abs(), 2.5)
        count = points.shape[1]
        means = correlation[:, :, count:].mean(2)
        overall, means = means[:, count:].mean(1)[:, None, None], means[:, :count]
        centred = (correlation[:, :count, :count] - means[:, :, None] - means[:, None, :] + overall) / (1 - overall)
        nugget = NUGGET * torch.eye(count, dtype=points.dtype, device=points.device)
        return self._raw("raw_variance", index).exp()[:, None, None] * (centred + nugget)

    def factors(self, blocks: Sequence[Sequence[int]], points: Mapping[int, Tensor]) -> dict[int, Tensor]:
        """Each input's Kronecker factor at its `points`. One padded batch serves all inputs."""
        dims = [dim for block in blocks for dim in block]
        padded = torch.nn.utils.rnn.pad_sequence([points[dim] for dim in dims], batch_first=True)
        owners = [index for index, block in enumerate(blocks) for _ in block]
        owner = torch.tensor(owners, device=padded.device)
        size = torch.bincount(owner)[owner].to(padded)
        raw = self._raw("raw_coupling", torch.tensor(dims, device=padded.device))
        # Alone, an input has nothing to couple to: such blocks share a constant of variance 1.
        log_coupling = torch.where(
            size > 1, raw.new_zeros(len(blocks)).index_add(0, owner, raw)[owner] / size, math.log(len(blocks))
        )
        level, gain = (-log_coupling / size).exp(), (log_coupling * (1 - 1 / size)).exp()
        stack = level[:, None, None] + gain[:, None, None] * self.effects(dims, padded)
        return {dim: factor[: len(points[dim]), : len(points[dim])] for dim, factor in zip(dims, stack, strict=True)}

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The kernel of one block that holds every input, between two `n x D` sets of points."""
        factors = self.factors([range(self.num_inputs)], dict(enumerate(torch.cat([x1, x2]).mT)))
        matrix = torch.stack([factor[: len(x1), len(x1) :] for factor in factors.values()]).prod(0)
        return matrix.diagonal() if diag else matrix


def _prior_scores(kernel: AnovaKernel) -> Tensor:
    """Standard normal under the weak priors. The asinh gives heavy tails, so clear data win."""
    scores = [(getattr(kernel, name) - centre) / width for name, (centre, width) in kernel.hyperpriors().items()]
    scores[0] = torch.nn.functional.leaky_relu(scores[0], 0.4)  # it is no surprise if an input barely matters
    return 2 * torch.asinh(torch.cat(scores) / 2)


def is_product(kernel: gpytorch.kernels.Kernel) -> bool:
    """Whether a kernel is known to be a product over the inputs."""
    kernels = gpytorch.kernels
    if kernel.active_dims is not None and len(kernel.active_dims) == 1:
        return True
    if type(kernel) is kernels.ScaleKernel:
        return is_product(kernel.base_kernel)
    if type(kernel) is kernels.ProductKernel:
        return all(is_product(part) for part in kernel.kernels)
    return type(kernel) in (kernels.RBFKernel, kernels.PeriodicKernel, ProductMaternKernel, AnovaKernel)

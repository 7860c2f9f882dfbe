"""Kernels that are products over the inputs, so that a grid's covariance stays in Kronecker factors."""

import math
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.errors import InputError
from torchmaxmod.kernels import parameters
from torchmaxmod.kernels.anova import Anova, Cycle, Tasks
from torchmaxmod.kernels.placement import WIDTH, Placement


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
        self.nu = float(nu)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        x1, x2 = x1 / self.lengthscale, x2 / self.lengthscale
        offsets = x1 - x2 if diag else x1[..., :, None, :] - x2[..., None, :, :]
        return matern(offsets.abs(), self.nu).prod(-1)


class AnovaKernel(gpytorch.kernels.Kernel):
    """The default kernel, `Anova`, as a GPyTorch module. No parameter changes shape as the basis grows.

    A fit also leaves buffers: the `placement` of the rows; whether the parameters are `estimated` from them; the
    `form` and the `cycles` that it chose; the variance that it expects the basis to leave `unresolved`, which adds to
    known noise; and the `noise_share`, which is the most of the fitted noise that can be true noise. A fit of
    tasks adds their `task_covariance`, and which input is the `task_dim`.
    """

    BOUNDS = {f"raw_{name}": (parameter.low, parameter.high) for name, parameter in parameters.PARAMETERS.items()}
    LATER = (
        "raw_rank",
        "raw_trend",
        "raw_blend",
        "raw_rough",
        "placement",
        "estimated",
        "unresolved",
    )  # than file format 1
    placement: Tensor
    estimated: Tensor
    unresolved: Tensor
    noise_share: Tensor
    task_covariance: Tensor
    task_dim: Tensor
    form: Tensor
    cycles: Tensor
    warps_ranks: Tensor
    monotone: tuple[int, ...] = ()  # It only serves the rest of the fit that assigns it, and is not stored.

    def __init__(self, num_inputs: int) -> None:
        super().__init__()
        self.num_inputs = num_inputs
        first = parameters.column("first", torch.zeros(num_inputs, dtype=torch.float64))
        for name, values in zip(self.BOUNDS, first, strict=True):
            self.register_parameter(name, torch.nn.Parameter(values[: 1 if name == "raw_blend" else None].clone()))
        self.register_buffer("placement", first.new_zeros(0, WIDTH))
        # Flags and whole numbers are floats too, since an average of models cannot take others.
        self.register_buffer("estimated", first.new_zeros(()))
        self.register_buffer("unresolved", first.new_zeros(()))
        self.register_buffer("noise_share", first.new_ones(()))
        self.register_buffer("task_covariance", first.new_zeros(0, 0))
        self.register_buffer("task_dim", first.new_zeros(()))
        self.register_buffer("form", first.new_zeros(()))
        self.register_buffer("cycles", first.new_zeros(0, len(Cycle._fields)))
        self.register_buffer("warps_ranks", first.new_ones(()))
        self.register_prior("prior", gpytorch.priors.NormalPrior(0.0, 1.0), _prior_scores)

    @property
    def raw(self) -> Tensor:
        """All parameters, `parameters x D`."""
        return torch.stack([getattr(self, name).expand(self.num_inputs) for name in self.BOUNDS])

    @property
    def form_name(self) -> str:
        return list(parameters.FORMS)[round(float(self.form))]

    def value(self, domain: Tensor) -> Anova:
        """The kernel as it stands. Until a fit has placed the rows, it goes by the `2 x D` domain."""
        raw = self.raw
        placement = Placement(self.placement) if len(self.placement) else Placement.of_box(domain)
        cycles = tuple(Cycle(int(dim), *rest) for dim, *rest in self.cycles.tolist()) if len(self.cycles) else ()
        raw = raw.clamp(parameters.column("low", raw), parameters.column("high", raw))
        tasks = Tasks(round(float(self.task_dim)), self.task_covariance) if len(self.task_covariance) else None
        return Anova(raw, placement, self.form_name, cycles, bool(self.warps_ranks), tasks, self.monotone)

    @property
    def lengthscale(self) -> Tensor:
        """`1 x D`: those of the RBF kernel whose slopes are as steep, as shares of each input's range.

        That range is the domain in a `MaxModGP`, and about that of the rows otherwise. They cannot be assigned.
        """
        return self.value(self.raw.new_tensor([[0.0], [1.0]]).expand(2, self.num_inputs)).lengthscales()[None]

    @torch.no_grad()
    def assign(self, value: Anova) -> None:
        """Take `value` into the parameters that are not frozen."""
        for name, values in zip(self.BOUNDS, value.raw, strict=True):
            if (parameter := getattr(self, name)).requires_grad:
                parameter.copy_(values[: len(parameter)])
        self.placement, self.monotone = value.placement.table, value.monotone
        self.cycles = self.cycles.new_tensor(value.cycles).reshape(-1, len(Cycle._fields))
        self.task_covariance = self.task_covariance[:0, :0] if value.tasks is None else value.tasks.covariance
        self.task_dim.fill_(0 if value.tasks is None else value.tasks.dim)
        self.form.fill_(list(parameters.FORMS).index(value.form))
        self.warps_ranks.fill_(value.warps_ranks)
        self.estimated.fill_(all(parameter.requires_grad for parameter in self.parameters()))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The kernel of one block that holds every input, between two `n x D` sets of points of the unit cube."""
        value = self.value(x1.new_tensor([[0.0], [1.0]]).expand(2, self.num_inputs))
        low, high = value.placement.table[:, :2].mT
        axes = {dim: Axis(points) for dim, points in enumerate(low.lerp(high, torch.cat([x1, x2])).mT)}
        factors = value.factors(Layout([axes], axes))[0]
        matrix = torch.stack([factor[: len(x1), len(x1) :] for factor in factors]).prod(0)
        return matrix.diagonal() if diag else matrix

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "raw_variance" in state and not any(prefix + name in state for name in self.LATER):
            with torch.device(self.placement.device):
                first = AnovaKernel(self.num_inputs).state_dict()  # untrained, they give the kernel of format 1
            state.update({prefix + name: first[name] for name in self.LATER})
        if prefix + "placement" in state:
            state.setdefault(prefix + "form", torch.zeros_like(self.form))  # not in formats 1 and 2
            state.setdefault(prefix + "noise_share", torch.ones_like(self.noise_share))  # not in formats 1 to 4
            state.pop(prefix + "fingerprint", None)  # a checksum in formats 7 to 9
            state.setdefault(prefix + "task_dim", torch.zeros_like(self.task_dim))  # not in formats 1 to 9
            tasks = state.setdefault(prefix + "task_covariance", self.task_covariance[:0, :0])
            self.task_covariance = self.task_covariance.new_zeros(tasks.shape)
            state.setdefault(prefix + "warps_ranks", torch.zeros_like(self.warps_ranks))  # not in formats 1 to 7
            cycles = state.setdefault(prefix + "cycles", self.cycles[:0])  # not in formats 1 to 3
            self.cycles = self.cycles.new_zeros(len(cycles), len(Cycle._fields))
            self.placement = self.placement.new_zeros(len(state[prefix + "placement"]), WIDTH)
        super()._load_from_state_dict(state, prefix, *rest)


def _prior_scores(kernel: AnovaKernel) -> Tensor:
    scores = parameters.prior_scores(kernel.raw, kernel.form_name, kernel.monotone)
    return torch.cat(
        [scores[: parameters.BLEND].flatten(), scores[parameters.BLEND, :1], scores[parameters.BLEND + 1 :].flatten()]
    )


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

"""Where a fit works. The search reads thousands of small results, and on an accelerator it would wait for each."""

import gpytorch
import torch

from torchmaxmod.common import settings
from torchmaxmod.common.cache import Cache
from torchmaxmod.constraints import SHAPES
from torchmaxmod.gp.hyperparameters import Hyperparameters
from torchmaxmod.kernels.modules import AnovaKernel
from torchmaxmod.problem.problem import Problem


def is_accelerator(device: torch.device) -> bool:
    return device.type != "cpu"


def suits_host(problem: Problem, own: Hyperparameters) -> bool:
    """Whether rows on an accelerator are few enough to be fitted on the CPU.

    A user's own constraint, kernel or mean may hold tensors that cannot be moved, so those keep the fit where it is.
    """
    is_ours = type(own.covar_module) is AnovaKernel and type(own.mean_module) is gpytorch.means.ConstantMean
    is_ours &= all(type(constraint) in SHAPES.values() for constraint in problem.constraints)
    is_small = problem.group is None and problem.count <= settings.SEARCH_ROWS
    return is_accelerator(problem.domain.device) and is_small and is_ours


def on_host(problem: Problem, own: Hyperparameters) -> tuple[Problem, Hyperparameters]:
    """Copies of both on the CPU."""
    own = own.copy().cpu()
    own.cache = Cache()  # The model's own sums over the rows stay on its device.
    return problem.map(lambda tensor: tensor.to("cpu", copy=True)), own

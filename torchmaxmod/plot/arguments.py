"""What the plots take from the user, and what they pass to Matplotlib."""

from typing import Any

import numpy as np
from torch import Tensor

from torchmaxmod.errors import InputError
from torchmaxmod.models.constrained_gp import ConstrainedGP


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def checked_model(model: Any) -> ConstrainedGP:
    if not isinstance(model, ConstrainedGP):
        raise InputError(f"Pass a ConstrainedGP, not a {type(model).__name__}. A regressor's is its `model_`.")
    return model

"""The BoTorch model. Importing this registers its sampler and its paths with BoTorch."""

from torchmaxmod.botorch import paths as _paths  # noqa: F401
from torchmaxmod.botorch.model import MaxModGP

__all__ = ["MaxModGP"]

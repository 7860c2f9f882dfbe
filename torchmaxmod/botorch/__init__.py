"""The BoTorch model. Importing this registers its sampler and its paths, and makes the changes in `patches`."""

from torchmaxmod.botorch import patches as _patches  # noqa: F401
from torchmaxmod.botorch import paths as _paths  # noqa: F401
from torchmaxmod.botorch.model import MaxModGP

__all__ = ["MaxModGP"]

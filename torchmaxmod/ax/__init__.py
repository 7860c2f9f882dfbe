"""Shape constraints in Ax, by the names of parameters and metrics. Importing this registers them for storage."""

from torchmaxmod.ax import registration as _registration  # noqa: F401
from torchmaxmod.ax.client import configure

__all__ = ["configure"]

"""Pictures of a fitted model. Each function returns its axes and never calls `show`."""

try:
    from matplotlib import pyplot  # noqa: F401
except ImportError as error:
    raise ImportError('torchmaxmod.plot needs Matplotlib: pip install ".[plot]".') from error

from torchmaxmod.plot.function import plot_curves, plot_effects, plot_slice, plot_surface
from torchmaxmod.plot.reports import plot_diagnostics, plot_history, plot_sensitivity

__all__ = [
    "plot_curves",
    "plot_diagnostics",
    "plot_effects",
    "plot_history",
    "plot_sensitivity",
    "plot_slice",
    "plot_surface",
]

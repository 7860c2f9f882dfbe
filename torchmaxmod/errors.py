"""The errors and warnings of the package."""

__all__ = [
    "ConstraintError",
    "ExtrapolationWarning",
    "FileFormatError",
    "InfeasibleError",
    "InputError",
    "MaxModError",
    "MaxModWarning",
    "SamplingWarning",
    "ShapeWarning",
    "SizeLimitError",
    "SolverError",
    "UnsupportedError",
]


class MaxModError(Exception):
    """Base class of every error that the package raises."""


class InputError(MaxModError, ValueError):
    """Data or an option cannot be used."""


class ConstraintError(InputError):
    """A constraint is malformed, or contradicts another."""


class SizeLimitError(InputError):
    """The problem is past one of the stated limits."""


class FileFormatError(InputError):
    """A saved model is damaged, foreign, or from a newer release."""


class SolverError(MaxModError, RuntimeError):
    """A solve did not reach an answer that passes its checks."""


class InfeasibleError(SolverError):
    """No function on the basis meets all constraints and exact observations."""


class UnsupportedError(MaxModError, NotImplementedError):
    """The request would drop the constraints, or needs a package that is not installed."""


class MaxModWarning(UserWarning):
    """Base class of the warnings about a fit or its draws."""


class ShapeWarning(MaxModWarning):
    """The data clearly contradict a constraint."""


class SamplingWarning(MaxModWarning):
    """The posterior draws have the shape, but mix poorly."""


class ExtrapolationWarning(UserWarning):
    """A query lies far outside a domain that was taken from the data, and so gets the value at the edge."""

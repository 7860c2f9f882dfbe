"""Picking rows fairly without a random generator."""

from scipy.constants import golden
from torch import Tensor


def scattered(numbers: Tensor) -> Tensor:
    """Multiples of the golden ratio modulo 1. They fill the unit interval evenly, and follow no period of the data."""
    return ((golden - 1) * numbers.double()).remainder(1)

"""The stated size limits, checked before anything is allocated."""

from torchmaxmod.errors import SizeLimitError

KNOTS = 2_000_000
KNOTS_PER_INPUT = 4_096
LEVELS = 10_000  # of a category
GRID_LEVELS = 2_000  # of a category in a grid, where the time of a fit grows with the cube of their number
GROUPS = 100_000  # each has its own sums over the knots
OVERSHOOT = 1e4  # a spline's Lebesgue constant; past it, rounding would threaten the constraints' tolerance
DENSE_SIDE = 8_192  # side of any dense matrix that is factorised
WORKING_ENTRIES = 100_000_000  # rows in a working set, times knots
SAMPLED_KNOTS = 20_000
VALUES = 1_000_000_000  # draws, times points
DRAWN_ENTRIES = 200_000_000  # draws, times knots


def check(size: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a `size` past its `limit`."""
    if size > limit:
        raise SizeLimitError(f"{what} is {size:,}, and the limit is {limit:,}. {remedy}")

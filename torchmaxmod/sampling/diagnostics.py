"""What users are told of the quality of posterior draws."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Diagnostics:
    """The quality of a set of posterior draws. Every draw has the shape, whatever these say.

    Attributes:
        draws: How many were made.
        effective_size: The smallest effective sample size over the knots.
        r_hat: The largest split R-hat over the knots.
        bounces: The mean number of constraints that a trajectory hit.
        rejected: The share of trajectories, or of independent draws, that were discarded.
        shortened: Whether trajectories were cut short to bound the work.
        projected: Whether the draws are independent ones without constraints, each moved to the nearest with the shape.
    """

    draws: int
    effective_size: float
    r_hat: float
    bounces: float = 0.0
    rejected: float = 0.0
    shortened: bool = False
    projected: bool = False

    @property
    def poor(self) -> bool:
        """Whether the draws are too correlated to trust their spread."""
        return self.effective_size < self.draws / 16 or self.r_hat > 1.5

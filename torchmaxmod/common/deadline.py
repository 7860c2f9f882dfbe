"""A time by which work must end."""

import math
import time
from dataclasses import dataclass

from torchmaxmod.errors import SolverError


@dataclass(frozen=True)
class Deadline:
    """A reading of `time.perf_counter`; by default one that never comes."""

    end: float = math.inf

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        return cls() if seconds is None else cls(time.perf_counter() + seconds)

    @property
    def remaining(self) -> float:
        return self.end - time.perf_counter()

    @property
    def passed(self) -> bool:
        return self.remaining <= 0

    def check(self) -> None:
        """End a solve that has run out of time. Only the search sets a deadline, and it gets by without that solve."""
        if self.passed:
            raise SolverError("The solve ran out of time. Raise max_time.")


NEVER = Deadline()

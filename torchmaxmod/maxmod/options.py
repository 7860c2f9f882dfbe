"""The options of MaxMod, checked and on the standardised scale."""

from dataclasses import dataclass
from typing import Any

from torchmaxmod import _limits
from torchmaxmod._inputs import check_amount, check_choice, check_count
from torchmaxmod.errors import InputError

PAPER_REWARD = 1e-9


@dataclass(frozen=True)
class Options:
    """See `MaxMod`. `tol` and the rewards are in units of var(y)."""

    structure: str
    max_knots: int
    max_steps: int | None
    tol: float | None
    knot_reward: float
    input_reward: float
    separation: float
    solver: str
    clean_knots: int  # the budget for data with next to no noise, where knots limit the accuracy

    @classmethod
    def checked(cls, rows: int, num_inputs: int, variance: float, **given: Any) -> "Options":
        """Validate what the user gave, in the user's units, and fill in the defaults."""
        check_choice(given["structure"], "structure", ("auto", "tensor", "additive", "blocks"))
        roomy = given["max_knots"]
        if roomy is None:
            # What is quick to sample; with many rows each solve is also cubic in the knots.
            given["max_knots"] = min(max(2048 if rows <= 1200 else 1024, 10 * num_inputs), 4096)
            roomy = 4096 if rows <= 1200 else given["max_knots"]
        check_count(given["max_knots"], "max_knots", 2)
        _limits.check(given["max_knots"], _limits.KNOTS, "max_knots", "Pass a smaller budget.")
        if given["max_steps"] is not None:
            check_count(given["max_steps"], "max_steps", 0)
        check_amount(given["separation"], "separation")
        if given["separation"] > 0.5:
            raise InputError("separation is a share of an input's range, so it must be at most 0.5.")
        for name, default in (("tol", None), ("knot_reward", PAPER_REWARD), ("input_reward", PAPER_REWARD)):
            if given[name] is not None:
                check_amount(given[name], name)
            given[name] = default if given[name] is None else given[name] / variance
        return cls(**given, clean_knots=roomy)

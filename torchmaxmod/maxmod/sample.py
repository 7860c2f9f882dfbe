"""A model's rows and constraints, as the search sees them."""

from dataclasses import dataclass

from torchmaxmod._ranks import total
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.inference.data import Data
from torchmaxmod.inference.hyperparameters import Hyperparameters
from torchmaxmod.problem.problem import Problem

SEARCH_ROWS = 20_000  # moves are chosen on at most this many rows; the model always uses all


@dataclass(frozen=True)
class Sample:
    """Rows with targets `(y - loc) / scale`, the least noise on that scale, and constraints in the user's units."""

    data: Data
    loc: float
    scale: float
    noise_floor: float
    constraints: Constraints
    solver: str

    @classmethod
    def of(cls, problem: Problem, own: Hyperparameters, solver: str) -> "Sample":
        """With sharded rows, every rank must call this, and all get the same sample."""
        problem = problem.standardised()
        rows, group, loc, scale = problem.rows, problem.group, problem.loc, problem.scale
        weights, floor = getattr(own.likelihood.noise_covar, "weights", None), 0.0
        if not own.learns_noise:
            variances = own.row_noise(problem).diagonal() / scale**2
            floor = float(total(variances.sum(), group)) / problem.count
            weights = floor / variances.clamp_min(1e-3 * floor) if floor else None
        data = Data(rows.X.detach(), (rows.y.detach() - loc) / scale, weights, group)
        return cls(data.representative(SEARCH_ROWS, problem.domain), loc, scale, floor, problem.constraints, solver)

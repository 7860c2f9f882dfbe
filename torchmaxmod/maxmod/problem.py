"""A model's rows and constraints, as the search sees them."""

from dataclasses import dataclass

from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.inference.data import Data, total
from torchmaxmod.models.constrained_gp import ConstrainedGP

SEARCH_ROWS = 20_000  # moves are chosen on at most this many rows; the model always uses all


@dataclass(frozen=True)
class Problem:
    """Rows with targets `(y - loc) / scale`, the least noise on that scale, and constraints in the user's units."""

    data: Data
    loc: float
    scale: float
    noise_floor: float
    constraints: Constraints
    solver: str

    @classmethod
    def of(cls, model: ConstrainedGP) -> "Problem":
        """With sharded rows, every rank must call this, and all get the same problem."""
        rows, group, scale = model._rows, model._group, model._spread
        loc = float(rows.moments(group)[0])
        weights, floor = getattr(model.likelihood.noise_covar, "weights", None), 0.0
        if not any(parameter.requires_grad for parameter in model.likelihood.parameters()):
            variances = model._noise().diagonal() / scale**2
            floor = float(total(variances.sum(), group)) / model._count
            weights = floor / variances.clamp_min(1e-3 * floor) if floor else None
        data = Data(rows.X.detach(), (rows.y.detach() - loc) / scale, weights, group)
        return cls(
            data.representative(SEARCH_ROWS, model.domain), loc, scale, floor, model.shape_constraints, model.solver
        )

"""The interface of a constraint."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis


@dataclass(frozen=True)
class Rows:
    """The inequalities `lower <= matrix @ values <= upper`, in the user's units.

    Attributes:
        matrix: With `dim`, a stencil with a column for each knot of that input, applied along every
            line of the grid. Without, it has a column for each coefficient, as `basis(X)` has.
        lower: A number, or one for each row; `None` or `-inf` sets no limit.
        upper: Likewise. Where it equals `lower`, the row is an equality.
        dim: The input that a stencil runs along.
    """

    matrix: Tensor
    _: KW_ONLY
    lower: float | Tensor | None = None
    upper: float | Tensor | None = None
    dim: int | None = None


class ShapeConstraint(ABC):
    """A linear constraint on the function. Subclass it and define `rows`.

    Example:
        >>> class ThroughOrigin(ShapeConstraint):
        ...     def rows(self, basis):
        ...         return [Rows(basis([[0.0, 0.0]]), lower=0.0, upper=0.0)]
    """

    @abstractmethod
    def rows(self, basis: HatBasis) -> Sequence[Rows]:
        """The constraint on `basis`. MaxMod asks again for each basis, the constant one included."""

    def required_dims(self) -> Sequence[int]:
        """Inputs that must be active for the constraint to hold."""
        return ()

    def required_knots(self, dim: int) -> Sequence[float]:
        """Knots that an input must have whenever it is active."""
        return ()

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

"""The value that the search and inference are functions of."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmaxmod import _limits
from torchmaxmod._inputs import check_choice
from torchmaxmod._ranks import gathered
from torchmaxmod._types import Group, Numbers, Table
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.base import Rows, ShapeConstraint
from torchmaxmod.constraints.checks import Constraints, as_constraints, check_consistent, check_periods, complete_basis
from torchmaxmod.constraints.landmarks import Through
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import InputError, UnsupportedError
from torchmaxmod.families import FAMILIES, check_sizes
from torchmaxmod.families.base import Family
from torchmaxmod.families.links import Link
from torchmaxmod.families.normal import Normal
from torchmaxmod.problem.columns import Columns, agreed, read_columns
from torchmaxmod.problem.domain import check_inside, check_spans, domain_of, stretch
from torchmaxmod.problem.observations import Observations


@dataclass(frozen=True)
class Problem:
    """Rows, shape and scales. Inference works on `(link(y) - loc) / scale`; all else is in the user's units.

    Attributes:
        columns: The encoder of the inputs.
        rows: This rank's rows.
        constraints: The shape, with inputs by number.
        domain: The `2 x D` box on which it holds.
        domain_given: Whether the box is the user's, and so may not grow with the data.
        loc: The level that kernel and mean do not see.
        scale: Their unit.
        spread: The sd of the targets, which sets tolerances and floors whatever the scale.
        count: The number of rows over all ranks.
        group: The ranks that share the rows.
        standardize: Whether `loc` and `scale` follow the targets, or are 0 and 1.
        family: The distribution of an observation.
        link: The map from the expected response to the function's scale.
        chooses_family: Whether a fit may change the family.
        noise_unit: The variance that the likelihood's noise counts in; BoTorch's may expect standardised targets.
    """

    columns: Columns
    rows: Observations
    constraints: Constraints
    domain: Tensor
    domain_given: bool
    loc: float
    scale: float
    spread: float
    count: int
    group: Group = None
    standardize: bool = True
    family: type[Family] = Normal
    link: Link = Link()
    chooses_family: bool = False
    noise_unit: float = 1.0

    def with_rows(self, rows: Observations) -> "Problem":
        """Other rows on the same scales. A domain that was not given grows to cover them."""
        self.check_rows(rows)
        extent, domain = rows.extent(self.group), self.domain
        if self.domain_given:
            check_inside(extent, domain, rows.X)
        else:
            domain = torch.stack([torch.minimum(domain[0], extent[0]), torch.maximum(domain[1], extent[1])])
            check_periods(self.constraints, self.domain, domain)
        return dataclasses.replace(self, rows=rows, domain=domain, count=rows.count(self.group))

    def check_rows(self, rows: Observations) -> None:
        """Refuse rows that the family cannot produce."""
        if rows.variances is not None and not self.family.is_conjugate:
            raise InputError(
                f'train_Yvar goes with family="gaussian" or "lognormal": "{self.family.name}" has a spread of its own.'
            )
        self.family.check_rows(rows.y.detach(), rows.sizes_or_ones, self.link)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Problem":
        """With `function` applied to each tensor, to move or detach them."""
        return dataclasses.replace(self, rows=self.rows.map(function), domain=function(self.domain))

    @property
    def targets(self) -> Tensor:
        """What the function is fitted to, under a family that is Gaussian on the link's scale."""
        return self.link(self.rows.y)

    def natural_scales(self) -> tuple[float, float]:
        """The level and the spread of the function, on the link's scale, as the targets of all ranks suggest them."""
        return self.family.scales(self.rows.y.detach(), self.rows.sizes_or_ones, self.link, self.group)

    def with_family(self, family: type[Family]) -> "Problem":
        """Under another family, on the scales that suit it. All ranks refuse together."""
        problem = dataclasses.replace(self, family=family, link=family.link_for(self.rows.y.detach(), self.group))
        refusal = None
        try:
            problem.check_rows(self.rows)
        except InputError as error:
            refusal = error
        if refusals := list(filter(None, gathered(refusal, self.group))):
            raise refusals[0]
        problem.link.carried(self.constraints)
        mean, spread = problem.natural_scales()
        loc, scale = (mean, spread) if self.standardize else (0.0, 1.0)
        return dataclasses.replace(problem, loc=loc, scale=scale, spread=spread)

    def shift(self, noise: Tensor) -> Tensor | float:
        """What the link of the expected response exceeds the targets' mean by, under `noise`."""
        return self.family.shift(noise, self.link)

    def completed(self, basis: HatBasis, stretched: bool = False) -> HatBasis:
        """`basis` with what the constraints need. Its outer knots are `stretched` to the domain, or must lie there."""
        basis = checked_basis(basis, self.rows.X)
        basis = stretch(basis, self.domain) if stretched else basis
        levels = {
            dim: Axis(self.domain.new_tensor(codes))
            for dim, codes in self.columns.categories.items()
            if dim in basis.axes
        }
        if any(basis.axes[dim].smooth or not torch.equal(basis.knots[dim], axis.knots) for dim, axis in levels.items()):
            basis = basis.with_axes(levels)  # a category has a knot for each level, and nothing in between
        check_spans(basis, self.domain)
        return complete_basis(basis, self.constraints, self.domain)

    def system(
        self, basis: HatBasis, constraints: Constraints | None = None, shift: float = 0.0, divided: bool = False
    ) -> InequalitySystem:
        """The rows that standardised coefficients must meet: of some `constraints`, or of all and the exact data."""
        rows, extra = self.rows, []
        if constraints is None and (exact := rows.exact) is not None:
            if torch.is_grad_enabled() and (rows.X.requires_grad or rows.y.requires_grad):
                raise UnsupportedError("Exact observations carry no gradients. Detach them, or allow a little noise.")
            what = "The number of exact observations times knots"
            _limits.check(int(exact.sum()) * basis.size, _limits.WORKING_ENTRIES, what, "Allow a little noise.")
            values = self.targets[exact].detach() + shift
            extra = [("the exact observations", Rows(basis(rows.X[exact].detach()), lower=values, upper=values))]
        stated = self.link.carried(self.constraints if constraints is None else constraints)
        return InequalitySystem(
            basis, stated, self.domain.device, self.loc + shift, self.scale, extra, self.spread / self.scale, divided
        )


@dataclass(frozen=True)
class Encoded:
    """Rows that an adapter or a file has already passed through `columns`."""

    columns: Columns
    X: Tensor

    def __array__(self) -> np.ndarray:
        return self.X.detach().cpu().numpy()


def encode(
    train_X: Table,
    train_Y: Numbers,
    constraints: Sequence[ShapeConstraint],
    *,
    family: str = "gaussian",
    train_Yvar: Numbers | None = None,
    domain: Numbers | None = None,
    trials: Numbers | None = None,
    exposure: Numbers | None = None,
    categorical: Iterable[int | str] = (),
    missing: str = "raise",
    basis: HatBasis | None = None,
    standardize: bool = True,
    group: Group = None,
) -> Problem:
    """Check and convert what the user gave. `ConstrainedGP` documents the arguments."""
    check_choice(family, "family", (*FAMILIES, "auto"))
    check_choice(missing, "missing", ("raise", "level"))
    check_sizes(family, {"trials": trials, "exposure": exposure})
    if isinstance(train_X, Encoded):
        columns, X = train_X.columns, train_X.X
    else:
        own = read_columns(train_X, categorical, missing == "level", as_constraints(constraints))
        columns = agreed(gathered(own, group))
        X = columns.rows(train_X)
    rows = Observations.of(X, train_Y, train_Yvar, {"trials": trials, "exposure": exposure})
    if group is not None and rows.exact is not None:
        raise UnsupportedError("Sharded rows cannot be interpolated exactly. Give positive train_Yvar.")
    shape = tuple(columns.numbered(constraint) for constraint in as_constraints(constraints))
    start, extent = checked_basis(HatBasis({}) if basis is None else basis, X), rows.extent(group)
    reach = torch.cat([extent, *(extent.new_tensor([c.x]) for c in shape if isinstance(c, Through))])
    box = domain_of(columns, torch.stack(reach.aminmax(dim=0)), start, domain)
    check_inside(extent, box, rows.X)
    check_consistent(shape, box)
    unscaled = Problem(
        columns,
        rows,
        shape,
        box,
        domain is not None,
        0.0,
        1.0,
        1.0,
        rows.count(group),
        group,
        bool(standardize),
        chooses_family=family == "auto",
    )
    return unscaled.with_family(Normal if family == "auto" else FAMILIES[family])


def checked_basis(basis: HatBasis, X: Tensor) -> HatBasis:
    """`basis` on the device of `X`, if it is one for those inputs."""
    if not isinstance(basis, HatBasis):
        raise InputError(f"basis must be a HatBasis, not {type(basis).__name__}. Try HatBasis({{0: knots}}).")
    if max(basis.active_dims, default=0) >= X.shape[1]:
        raise InputError(f"The basis uses input {basis.active_dims[-1]}, but the inputs are 0 to {X.shape[1] - 1}.")
    return basis.to(X.device)

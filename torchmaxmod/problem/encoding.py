"""From what the user gave to a checked `Problem`."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.arguments import check_choice
from torchmaxmod.common.types import Domain, Group, Numbers, Table
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import as_constraints, check_consistent
from torchmaxmod.constraints.landmarks import Through, wrapped
from torchmaxmod.errors import InputError, UnsupportedError
from torchmaxmod.families import FAMILIES, check_sizes
from torchmaxmod.families.normal import Normal
from torchmaxmod.problem.columns import Columns, read_columns
from torchmaxmod.problem.domain import check_inside, checked_basis, domain_of, periods_of
from torchmaxmod.problem.large_categories import check_levels
from torchmaxmod.problem.noise import CHOICES, Noise
from torchmaxmod.problem.observations import Observations
from torchmaxmod.problem.problem import Problem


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
    link: str | None = None,
    noise: str | None = None,
    censoring: Numbers | None = None,
    train_Yvar: Numbers | None = None,
    train_gradients: Table | None = None,
    domain: Domain | None = None,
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
    kind = FAMILIES.get(family, Normal)
    if link is not None:
        check_choice(link, "link", kind.link_names())
    noise = "auto" if noise is None else noise
    check_choice(noise, "noise", CHOICES)
    check_choice(missing, "missing", ("raise", "level"))
    check_sizes(family, {"trials": trials, "exposure": exposure})
    if isinstance(train_X, Encoded):
        columns, X = train_X.columns, train_X.X
    else:
        columns = read_columns(train_X, categorical, missing == "level", as_constraints(constraints), group)
        X = columns.rows(train_X)
    sizes = {"trials": trials, "exposure": exposure}
    rows = Observations.of(X, train_Y, train_Yvar, sizes, censoring, columns.gradients(train_gradients, X))
    if group is not None and rows.exact is not None:
        raise UnsupportedError("Sharded rows cannot be interpolated exactly. Give positive train_Yvar.")
    start, extent = checked_basis(HatBasis({}) if basis is None else basis, X), rows.extent(group)
    if periods := periods_of(columns, as_constraints(constraints), extent, start, domain):
        columns, rows = dataclasses.replace(columns, periods=periods), dataclasses.replace(rows, X=wrapped(X, periods))
        extent = rows.extent(group)
    shape = tuple(columns.numbered(constraint) for constraint in as_constraints(constraints))
    stated = {
        *(columns.stated_ends(domain) if isinstance(domain, Mapping) else ()),
        *itertools.product((0, 1), periods),
    }
    reach = torch.cat([extent, *(extent.new_tensor([c.x]) for c in shape if isinstance(c, Through))])
    box = domain_of(columns, torch.stack(reach.aminmax(dim=0)), start, domain)
    check_inside(extent, box, rows.X, columns)
    check_consistent(shape, box)
    unscaled = Problem(
        columns,
        rows,
        shape,
        box,
        domain is not None and not isinstance(domain, Mapping),
        0.0,
        1.0,
        1.0,
        rows.count(group),
        group,
        bool(standardize),
        chooses_family=family == "auto",
        stated_link=link,
        noise=Noise(str(noise)),
        stated_ends=tuple(sorted(stated)),
    )
    if noise == "varying" and train_gradients is not None:
        raise InputError('noise="varying" does not go with train_gradients. Leave it out, or pass train_Yvar.')
    if noise == "varying" and not dataclasses.replace(unscaled, family=kind).may_vary:
        raise InputError(
            'noise="varying" goes with neither train_Yvar, censoring, counts, classes nor family="tweedie", whose '
            'variance is known or follows the mean. Leave it out. For counts that vary more, use "negative_binomial".'
        )
    problem = unscaled.with_family(kind)
    check_levels(problem)
    return problem

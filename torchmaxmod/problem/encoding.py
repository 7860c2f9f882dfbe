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
from torchmaxmod.constraints.checks import Constraints, as_constraints, check_consistent
from torchmaxmod.constraints.landmarks import Face, Through, wrapped
from torchmaxmod.errors import ConstraintError, InputError, UnsupportedError
from torchmaxmod.families import FAMILIES, check_sizes
from torchmaxmod.families.normal import Normal
from torchmaxmod.problem.columns import Columns, read_columns
from torchmaxmod.problem.dependence import Dependence
from torchmaxmod.problem.domain import check_inside, checked_basis, domain_of, periods_of
from torchmaxmod.problem.large_categories import check_levels
from torchmaxmod.problem.noise import CHOICES, Noise
from torchmaxmod.problem.observations import Observations
from torchmaxmod.problem.output_axis import OutputAxis, read_axis
from torchmaxmod.problem.problem import Problem
from torchmaxmod.shaping.split import MOST_INPUTS, can_map, fibre_dims, trial_fibre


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
    groups: Table | None = None,
    domain: Domain | None = None,
    trials: Numbers | None = None,
    exposure: Numbers | None = None,
    categorical: Iterable[int | str] = (),
    missing: str = "raise",
    basis: HatBasis | None = None,
    standardize: bool = True,
    group: Group = None,
    output_axis: tuple[str, Numbers] | None = None,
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
    sizes, axis = {"trials": trials, "exposure": exposure}, None
    if output_axis is not None:
        others = {"train_gradients": train_gradients, "process_group": group, "groups": groups}
        for name in (name for name, given in others.items() if given is not None):
            raise UnsupportedError(f"output_axis does not go with {name}. Pass the curves in long form: a row a point.")
        axis, columns = read_axis(output_axis, columns, X.device)
        axis, X, train_Y, parts = axis.long_rows(X, train_Y, train_Yvar=train_Yvar, censoring=censoring, **sizes)
        train_Yvar, censoring, sizes = parts.pop("train_Yvar"), parts.pop("censoring"), parts
        domain = _with_axis_ends(domain, axis)
    rows = Observations.of(X, train_Y, train_Yvar, sizes, censoring, columns.gradients(train_gradients, X), groups)
    if rows.groups is not None and len(rows.y) > 1 and (rows.groups == rows.groups[0]).all():
        raise InputError("groups has one label only, so nothing shows how groups differ. Add others, or leave it out.")
    if group is not None and rows.exact is not None:
        raise UnsupportedError("Sharded rows cannot be interpolated exactly. Give positive train_Yvar.")
    if axis is not None and rows.exact is not None:
        raise UnsupportedError(
            "output_axis does not go with exact rows. Leave train_Yvar out: a fit finds clean curves."
        )
    start, extent = checked_basis(HatBasis({}) if basis is None else basis, X), rows.extent(group)
    if periods := periods_of(columns, as_constraints(constraints), extent, start, domain):
        columns, rows = dataclasses.replace(columns, periods=periods), dataclasses.replace(rows, X=wrapped(X, periods))
        extent = rows.extent(group)
    shape = tuple(columns.numbered(constraint) for constraint in as_constraints(constraints))
    stated = {
        *(columns.stated_ends(domain) if isinstance(domain, Mapping) else ()),
        *itertools.product((0, 1), periods),
    }
    reach = _with_pins(extent, shape)
    if axis is not None:  # Even where every curve has a gap.
        reach[0, axis.dim], reach[1, axis.dim] = torch.cat([reach[:, axis.dim], axis.values]).aminmax()
    box = domain_of(columns, reach, start, domain)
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
        output_axis=axis,
        dependence=Dependence(variance=0.0 if groups is None else None),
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
    _check_faces(problem)
    return problem


def _with_axis_ends(domain: Domain | None, axis: OutputAxis) -> Domain | None:
    """A box on the user's columns alone gets the range of the axis."""
    if domain is None or isinstance(domain, Mapping) or np.shape(domain)[-1:] != (axis.dim,):
        return domain
    limits = axis.columns.limits(domain, axis.values.device).double().reshape(2, -1)
    return torch.cat([limits, torch.stack(axis.values.aminmax())[:, None]], 1)


def _with_pins(extent: Tensor, constraints: Constraints) -> Tensor:
    """The `2 x D` extent of the rows, and of the places that the constraints pin."""
    lows, highs = extent.tolist()
    for dim, x in (item for c in constraints if isinstance(c, Through) for item in c.by_number().items()):
        lows[dim], highs[dim] = min(lows[dim], x), max(highs[dim], x)
    return extent.new_tensor([lows, highs])


def _check_faces(problem: Problem) -> None:
    """A sum of blocks keeps a pinned face by a map along fibres, and so there must be one."""
    shape = problem.link.carried(problem.constraints)
    for face in (c for c in problem.constraints if isinstance(c, Through) and isinstance(c.x, Face)):
        dims, name = fibre_dims(shape, range(problem.columns.count)), problem.columns.named(face)
        if problem.rows.exact is not None:
            raise UnsupportedError(f"{name} pins a face, which does not go with exact rows. Give positive train_Yvar.")
        if dims is None or not can_map(trial_fibre(problem.domain, dims, shape), shape):
            raise ConstraintError(
                f"{name} pins a face. That goes with bounds, and with monotonicity and curvature along that input; or, "
                f"at an end of a monotone input, with monotonicity in {MOST_INPUTS} inputs in all. Drop a constraint, "
                "or pin single points."
            )

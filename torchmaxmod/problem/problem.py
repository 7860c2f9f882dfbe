"""The value that the search and inference are functions of."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.gridless import LevelBlock
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings, size_limits
from torchmaxmod.common.ranks import gathered, total
from torchmaxmod.common.scatter import scattered
from torchmaxmod.common.types import Group
from torchmaxmod.constraints.base import Rows
from torchmaxmod.constraints.checks import Constraints, check_periods, complete_basis
from torchmaxmod.constraints.shapes import Bounded, BuiltIn, value_limits
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import ConstraintError, InputError, UnsupportedError
from torchmaxmod.families.base import Family
from torchmaxmod.families.continuous import rates
from torchmaxmod.families.empirical import Empirical
from torchmaxmod.families.likelihood import Likelihood
from torchmaxmod.families.links import Link
from torchmaxmod.families.normal import Normal
from torchmaxmod.problem.columns import Columns
from torchmaxmod.problem.copies import Copies, copies_in
from torchmaxmod.problem.dependence import Dependence
from torchmaxmod.problem.domain import check_inside, check_spans, checked_basis, stretch
from torchmaxmod.problem.noise import Noise, shown_range
from torchmaxmod.problem.observations import Observations
from torchmaxmod.problem.output_axis import OutputAxis
from torchmaxmod.shaping.split import split_shape


@dataclass(frozen=True)
class Problem:
    """Rows, shape and scales. Inference works on `(link(y) - loc) / scale`; all else is in the user's units.

    Attributes:
        columns: The encoder of the inputs.
        rows: This rank's rows.
        constraints: The shape, with inputs by number.
        domain: The `2 x D` box on which it holds.
        domain_given: Whether the box is the user's, and so may not grow with the data.
        stated_ends: If it is not, the ends that are, each as its side, 0 or 1, and its input.
        loc: The level that kernel and mean do not see.
        scale: Their unit.
        spread: The sd of the targets, which sets tolerances and floors whatever the scale.
        count: The number of rows over all ranks.
        group: The ranks that share the rows.
        standardize: Whether `loc` and `scale` follow the targets, or are 0 and 1.
        family: The distribution of an observation.
        link: The map from the expected response to the function's scale.
        chooses_family: Whether a fit may change the family.
        stated_link: The link that the user asked for, if any.
        parameters: The family's, besides its dispersion.
        margin: As in `Likelihood`.
        first_dispersion: About the dispersion of the targets around a constant.
        noise: Where the noise is larger, and its form.
        shown_range: What new observations keep to, if their form is learnt.
        noise_unit: The variance that the likelihood's noise counts in; BoTorch's may expect standardised targets.
        gathered_X: If the rows are sharded, `typical_X`, on the CPU. Any one rank must be able to predict alone.
        output_axis: If the user's rows are curves. All else here is in long form.
        dependence: What a fit has found the rows to have in common.
        copies: If these are the rows that count `once`, how they relate to the user's.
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
    stated_link: str | None = None
    parameters: tuple[float, ...] = ()
    margin: float = 0.0
    first_dispersion: float = 1.0
    noise: Noise = Noise()
    shown_range: tuple[float, float] = (-math.inf, math.inf)
    stated_ends: tuple[tuple[int, int], ...] = ()
    gathered_X: Tensor | None = None
    output_axis: OutputAxis | None = None
    dependence: Dependence = Dependence()
    copies: Copies | None = None

    @property
    def once(self) -> "Problem":
        """With one row for each set of copies, if a fit has found such. Every rank must ask."""
        return self._without_copies if self.dependence.has_copies and self.copies is None else self

    @cached_property
    def _without_copies(self) -> "Problem":
        copies = copies_in(self.rows)
        rows = self.rows.map(lambda part: part[copies.kept])
        return dataclasses.replace(self, rows=rows, count=rows.count(self.group), copies=copies)

    @property
    def own_link(self) -> Link:
        """The family's own link, whichever the model has."""
        return Link(self.family.link_name, self.link.sign)

    @property
    def is_additive(self) -> bool:
        """Whether each of `targets` is the function plus noise."""
        return self.family.is_additive and self.link == self.own_link and self.rows.sides is None

    @property
    def is_conjugate(self) -> bool:
        """Whether that noise is normal, so that no Laplace approximation is needed."""
        return self.is_additive and self.family.is_conjugate

    @property
    def dispersion_unit(self) -> float:
        """What a learnt dispersion counts in."""
        return 1.0 if self.family.is_discrete else self.spread**2 if self.is_additive else self.first_dispersion

    @cached_property
    def has_own_constraints(self) -> bool:
        """Whether the user has written any, of which nothing is known but their inequalities on the knots."""
        return not all(isinstance(constraint, BuiltIn) for constraint in self.constraints)

    @property
    def may_vary(self) -> bool:
        """Whether errors could show that the noise varies: they are of values, of one form, unknown and uncensored."""
        rows = self.rows
        return rows.variances is None and rows.sides is None and rows.gradients is None and self.family.has_one_form

    @property
    def learns_form(self) -> bool:
        """Whether new observations follow the errors of the rows, in place of the family's own form."""
        return self.may_vary and self.family.is_additive and (self.noise.choice == "auto" or self.chooses_family)

    @cached_property
    def noise_variances(self) -> Tensor:
        """Of each row as the fit weighs it, relative to their mean."""
        with torch.inference_mode(False), torch.no_grad():
            return self.noise.fitted_variances(self.rows.X.detach())

    def outcome(self, dispersion: Tensor, sizes: Tensor | float = 1.0) -> Family:
        """The distribution of new observations with that dispersion."""
        if not self.learns_form:
            return self.distribution(dispersion, sizes)
        learnt = self.noise.forms, self.noise.smearing, self.shown_range
        return Empirical(dispersion, 1.0, 1.0, (), self.family, self.own_link, *learnt)

    def distribution(self, dispersion: Tensor, sizes: Tensor | float = 1.0, weights: Tensor | float = 1.0) -> Family:
        """Of some observations, as the family describes them."""
        return self.family(dispersion, sizes, weights, self.parameters)

    def likelihood(self, dispersion: Tensor, sizes: Tensor, weights: Tensor, sides: Tensor | None) -> Likelihood:
        """Of some training rows."""
        return Likelihood(self.distribution(dispersion, sizes, weights), self.link, self.own_link, self.margin, sides)

    def with_rows(self, rows: Observations) -> "Problem":
        """Other rows on the same scales. A domain that was not given grows to cover them."""
        rows.check_for(self.family, self.link, self.group)
        extent, domain = rows.extent(self.group), self.domain
        if self.domain_given:
            check_inside(extent, domain, rows.X, self.columns)
        else:
            domain = torch.stack([torch.minimum(domain[0], extent[0]), torch.maximum(domain[1], extent[1])])
            for end in self.stated_ends:
                domain[end] = self.domain[end]
            check_inside(extent, domain, rows.X, self.columns)
            check_periods(self.constraints, self.domain, domain)
        problem = dataclasses.replace(self, rows=rows, domain=domain, count=rows.count(self.group))
        if len(self.family.first_parameters(rows.y.detach(), self.group)) > len(self.parameters):
            raise InputError("train_Y has more classes than the model was built with. Build a new one.")
        return problem.with_rows_measured()

    @property
    def ends_from_data(self) -> Tensor:
        """Which of the domain's `2 x D` ends were set neither by the user nor by the levels of a column."""
        is_free = [not (self.domain_given or self.columns.type_of(dim).levels) for dim in range(self.columns.count)]
        flags = [[free and (side, dim) not in self.stated_ends for dim, free in enumerate(is_free)] for side in (0, 1)]
        return torch.tensor(flags, device=self.domain.device)

    @cached_property
    def _reach(self) -> Tensor:
        """The domain and a tenth of its width around it; without end where the user set it, or where levels do."""
        with torch.inference_mode(False):
            low, high = self.domain
            margins = ((high - low) / 10).where(self.ends_from_data, math.inf)
            return torch.stack([low - margins[0], high + margins[1]])

    def is_far_outside(self, X: Tensor) -> Tensor:
        """Which entries of `... x D` points lie well past an end of the domain that only the data have set."""
        return (self._reach[0] > X) | (self._reach[1] < X)

    @cached_property
    def typical_X(self) -> Tensor:
        """The inputs of the rows of all ranks; of very many, a sample."""
        with torch.inference_mode(False):
            return self._sampled_X() if self.gathered_X is None else self.gathered_X.to(self.domain.device)

    def _sampled_X(self) -> Tensor:
        X = self.rows.X.detach()
        if self.count <= settings.SEARCH_ROWS:
            return X
        return X[scattered(torch.arange(len(X), device=X.device)) < settings.SEARCH_ROWS / self.count]

    def typical_values(self, dim: int) -> Tensor:
        """The sorted values of one input in `typical_X`, without any that only fill its gaps."""
        x, marked = self.typical_X[:, dim], self.columns.marked
        if dim in marked and (present := self.typical_X[:, len(self.columns.types) + marked.index(dim)] == 0).any():
            x = x[present]
        return x.sort().values

    def independent_rows(self, count: int) -> Tensor:
        """So many points that hold each input's quantiles, in an order of its own."""
        device, columns = self.domain.device, []
        generator = torch.Generator(device).manual_seed(0)
        for dim in range(self.columns.count):
            values, places = self.typical_values(dim), torch.randperm(count, generator=generator, device=device)
            columns.append(values[(2 * places + 1) * len(values) // (2 * count)])
        return torch.stack(columns, 1)

    def with_rows_measured(self) -> "Problem":
        """With what is taken from the rows of all ranks, such as `shown_range` and `margin`, where it is used."""
        y, sizes, sides, problem = self.rows.y.detach(), self.rows.sizes_or_ones, self.rows.sides, self
        if self.group is not None:
            problem = dataclasses.replace(problem, gathered_X=torch.cat(gathered(self._sampled_X().cpu(), self.group)))
        if self.learns_form:
            limits = shown_range(self.rows.X.detach(), y, value_limits(self.constraints), self.group)
            problem = dataclasses.replace(problem, shown_range=limits)
        if self.is_additive:
            return problem
        if sides is not None and not total((sides == 0).sum(), self.group):
            raise InputError("Every row is censored, from row 0 on, so no scale can be learnt. Add measured rows.")
        # A geometric mean, since a response may span decades and the margin must lie below most of it.
        logs = (y / sizes)[y != 0].abs().log()
        summed, count = total(torch.stack([logs.sum(), y.new_tensor(len(logs))]), self.group).tolist()
        margin = settings.MARGIN * math.exp(summed / max(count, 1))
        dispersion = self.family.first_dispersion(y, sizes, self.own_link, self.group)
        return dataclasses.replace(problem, margin=margin, first_dispersion=dispersion)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Problem":
        """With `function` applied to each tensor, to move or detach them."""
        domain, axis = function(self.domain), self.output_axis and self.output_axis.map(function)
        rows, noise = self.rows.map(function), self.noise.to(domain.device)
        return dataclasses.replace(self, rows=rows, domain=domain, noise=noise, output_axis=axis)

    def axis_of_runs(self, basis: Layout) -> int | None:
        """The input along which rows make up curves, if the user has named one or a fit has found one."""
        if basis.curves is not None:
            return basis.curves.axis
        return None if self.output_axis is None else self.output_axis.dim

    @property
    def targets(self) -> Tensor:
        """What the function is fitted to, under a family that is Gaussian on the link's scale."""
        if self.noise.offset:  # The logarithm of a noisier row lies further below that of its mean.
            return self.link(self.rows.y) + self.noise.offset * (self.noise_variances - 1)
        return self.link(self.rows.y)

    @property
    def slopes(self) -> Tensor | None:
        """The observed derivatives of `targets`."""
        if self.rows.gradients is None:
            return None
        return self.rows.gradients / self.link.slope(self.link(self.rows.y.detach()))[:, None]

    def slope_weights(self, typical: float = 1.0) -> Tensor:
        """The weight of a slope along each input, beside values whose `typical` weight is given.

        Until their noise is learnt, slopes are taken to err as a half wave across the domain would, if it were as high
        as the errors of the values.
        """
        if self.noise.slope_ratios:
            return self.domain.new_tensor(self.noise.slope_ratios).reciprocal()
        return typical * ((self.domain[1] - self.domain[0]) / math.pi).square()

    def natural_scales(self) -> tuple[float, float]:
        """The level and the spread of the function, on the link's scale, as the targets of all ranks suggest them."""
        return self.scales_of(self.rows.y.detach(), self.rows.sizes_or_ones, self.group)

    def scales_of(self, y: Tensor, sizes: Tensor, group: Group) -> tuple[float, float]:
        """As `natural_scales`, for some targets."""
        if self.link == self.own_link:
            return self.family.scales(y, sizes, self.link, group)
        mean, spread = rates(y, sizes, group)
        if not self.family.is_log_concave:  # Outliers must set neither.
            mean, sd = self.family.scales(y, sizes, self.own_link, group)
            mean = self.link.sign * max(self.link.sign * mean, settings.MARGIN * sd)
            spread = min(sd, abs(mean))
        if self.link.name == "identity":
            return mean, spread
        return float(self.link(y.new_tensor(mean))), spread / abs(mean)

    def with_family(self, family: type[Family], link_name: str | None = None) -> "Problem":
        """Under another family and link, on the scales that suit them. All ranks refuse together."""
        y = self.rows.y.detach()
        link = family.link_for(link_name or self.stated_link or family.link_name, y, self.group)
        problem = dataclasses.replace(self, family=family, link=link, noise=Noise(self.noise.choice))
        refusal = None
        try:
            self.rows.check_for(family, link, self.group)
        except InputError as error:
            refusal = error
        if refusals := list(filter(None, gathered(refusal, self.group))):
            raise refusals[0]
        parameters = family.first_parameters(y, self.group)
        family.check_shape(self.constraints, parameters)
        shape = problem.shape_in_range()
        mean, spread = problem.natural_scales()
        loc, scale = (mean, spread) if self.standardize else (0.0, 1.0)
        problem = dataclasses.replace(
            problem, constraints=shape, loc=loc, scale=scale, spread=spread, parameters=parameters
        )
        return problem.with_rows_measured()

    def shape_in_range(self) -> Constraints:
        """The constraints, with the bounds of the family's range if neither they nor the link keep to those."""
        self.link.carried(self.constraints)
        (lower, upper), (low, high) = value_limits(self.constraints), self.own_link.range
        if lower >= high or upper <= low:
            raise ConstraintError(
                f"Bounded leaves no value between {low:g} and {high:g}, where this family's response lies."
            )
        lower, upper = max(lower, self.link.range[0]), min(upper, self.link.range[1])
        if low <= lower and upper <= high:
            return self.constraints
        return (*self.constraints, Bounded(low if lower < low else None, high if upper > high else None))

    def shift(self, noise: Tensor) -> Tensor | float:
        """What the link of the expected response exceeds the latent function by, under `noise`."""
        return self.noise_shift(noise) + self.shared_shift

    @property
    def shared_shift(self) -> float:
        """The part that errors which rows share cause. Under a logarithm they are factors, with a mean of 1."""
        return self.link.sign * (self.dependence.variance or 0.0) / 2 * (self.link.name == "log")

    def noise_shift(self, noise: Tensor) -> Tensor | float:
        """The part that each row's own noise causes."""
        return self.noise.smearing * self.distribution(noise).shift(self.link) if self.link == self.own_link else 0.0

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
        if (shifts := basis.levels) is not None:
            codes = self.columns.categories.get(shifts.dim)
            own = [LevelBlock({shifts.dim: Axis(self.domain.new_tensor(codes))}, (), shifts.sd)] if codes else []
            if not any(map(shifts.is_same, own)):
                basis = basis.with_levels(next(iter(own), None))
        check_spans(basis, self.domain)
        # Exact rows would not survive a map.
        stated = self.constraints if self.rows.exact is not None else split_shape(basis, self.constraints).stated
        return complete_basis(basis, self.constraints, self.domain, stated)

    def system(
        self, basis: HatBasis, constraints: Constraints | None = None, shift: float = 0.0, divided: bool = False
    ) -> InequalitySystem:
        """The rows that standardised coefficients must meet: of some `constraints`, or of all and the exact data.

        Constraints that a map keeps on this basis have no rows.
        """
        rows, extra = self.rows, []
        if constraints is None and (exact := rows.exact) is not None:
            if torch.is_grad_enabled() and (rows.X.requires_grad or rows.y.requires_grad):
                raise UnsupportedError("Exact observations carry no gradients. Detach them, or allow a little noise.")
            what = "The number of exact observations times knots"
            size_limits.check(int(exact.sum()) * basis.size, size_limits.WORKING_ENTRIES, what, "Allow a little noise.")
            values = self.targets[exact].detach() + shift
            extra = [("the exact observations", Rows(basis(rows.X[exact].detach()), lower=values, upper=values))]
        stated = split_shape(basis, self.link.carried(self.constraints if constraints is None else constraints)).stated
        return InequalitySystem(
            basis,
            stated,
            self.domain.device,
            self.loc + shift,
            self.scale,
            extra,
            self.spread / self.scale,
            divided,
            categories=self.columns.categories,
        )

"""What a likelihood family must provide. To add one, subclass `Family` and list it in `FAMILIES`."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchmaxmod.common.types import Group
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.errors import InputError
from torchmaxmod.families.links import Link

LEAST_PRECISION = 1e-9  # keeps a working target finite where the curvature vanishes, as at a rate of next to zero


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of observations, given the function. The class describes the family; an instance, some rows.

    The *latent* value is the function on the scale of the family's own link, and the *expected* response is its
    inverse link. Both broadcast against the attributes, and draws run along their first axis. `Likelihood` adds other
    links and censoring, so a family need not know of those.

    Attributes:
        dispersion: How much observations vary, such as the noise variance.
        sizes: Trials or exposures.
        weights: How much each row counts.
        parameters: Any further ones, which the search learns through `refitted`.
    """

    name: ClassVar[str]  # as users pass it
    link_name: ClassVar[str]
    response: ClassVar[str] = "y"  # what plots call the expected response
    parameter_name: ClassVar[str] = ""  # what `summary` calls the `parameters`
    size_name: ClassVar[str | None] = None  # the argument that gives `sizes`, if there is one
    is_additive: ClassVar[bool] = False  # whether link(y) is the latent value plus noise, which allows censoring
    is_conjugate: ClassVar[bool] = False  # whether that noise is normal, so that no Laplace approximation is needed
    # Whether outcomes are counted, so that their mean settles most of their variance, and weights count repeats.
    is_discrete: ClassVar[bool] = False
    # Whether the dispersion only scales the variance, so that the noise of the working rows is an estimate of it.
    is_scale: ClassVar[bool] = False
    # Whether standardised errors look alike whatever the mean, so that their sizes show where the noise is larger.
    has_one_form: ClassVar[bool] = True
    uses_scoring: ClassVar[bool] = False  # whether `derivatives` gives the expected curvature, which may overshoot
    is_log_concave: ClassVar[bool] = True  # if not, the posterior may have several modes
    # Whether the dispersion only divides the log likelihood (Wedderburn, 1974), so that no likelihood can train it.
    is_quasi: ClassVar[bool] = False
    may_scale: ClassVar[bool] = False  # whether y may be given in any unit, as counts and shares may not
    may_shift: ClassVar[bool] = False  # whether y may also be measured from any zero
    auto_links: ClassVar[tuple[str, ...]] = ()  # those under which `family="auto"` tries it; it must be additive
    # Under "auto" it must gain this many nats a row, if it would otherwise win on rows that do not need it.
    auto_charge: ClassVar[float] = 0.0

    dispersion: Tensor
    sizes: Tensor | float = 1.0
    weights: Tensor | float = 1.0
    parameters: tuple[float, ...] = ()

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """With `function` applied to each attribute that has a value for each row, to take some of the rows."""
        varied = {name: part for name, part in vars(self).items() if isinstance(part, Tensor) and part.ndim}
        mapped: dict[str, Any] = {name: function(part) for name, part in varied.items()}
        return dataclasses.replace(self, **mapped)

    # Reading the training rows.

    @classmethod
    def link_for(cls, name: str, y: Tensor, group: Group) -> Link:
        """The link of that name for the targets of all ranks."""
        return Link(name)

    @classmethod
    def link_names(cls) -> tuple[str, ...]:
        """The links that a user may ask for."""
        return tuple(dict.fromkeys([cls.link_name, "identity", "log"]))

    @classmethod  # noqa: B027
    def check_shape(cls, constraints: Constraints, parameters: tuple[float, ...]) -> None:
        """Refuse a constraint that the family cannot keep."""

    @classmethod  # noqa: B027
    def check_rows(cls, y: Tensor, sizes: Tensor, link: Link) -> None:
        """Refuse a row that the family cannot produce."""

    @classmethod  # noqa: B027
    def check_varied(cls, y: Tensor, sizes: Tensor, group: Group) -> None:
        """Refuse targets from which no function can be learnt."""

    @classmethod
    @abstractmethod
    def scales(cls, y: Tensor, sizes: Tensor, link: Link, group: Group) -> tuple[float, float]:
        """The level and the spread of the latent values, by which they are standardised."""

    @classmethod
    def first_dispersion(cls, y: Tensor, sizes: Tensor, link: Link, group: Group) -> float:
        """About that of the targets around a constant. A learnt dispersion counts in units of it."""
        return cls.scales(y, sizes, link, group)[1] ** 2

    @classmethod
    def first_parameters(cls, y: Tensor, group: Group) -> tuple[float, ...]:
        """The `parameters` that a search starts from."""
        return ()

    # Fitting.

    def start(self, y: Tensor) -> Tensor | None:
        """Latent values to linearise at first, where a constant would be too far off."""
        return None

    def refitted(self, y: Tensor, latent: Tensor) -> tuple[float, ...]:
        """The `parameters` under which these rows are likeliest."""
        return self.parameters

    @abstractmethod
    def log_density(self, y: Tensor, latent: Tensor) -> Tensor:
        """For each row, up to terms that depend on neither the latent value nor a dispersion that is trained."""

    @abstractmethod
    def derivatives(self, y: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The slope of `log_density` in the latent value, and a positive curvature for Newton's method."""

    def information(self, y: Tensor, latent: Tensor) -> Tensor:
        """What each row tells of its latent value. Override it where the curvature in `derivatives` overstates that."""
        return self.derivatives(y, latent)[1]

    def working_rows(self, y: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The targets and precisions of normal rows with the same `derivatives`, as in a GLM's reweighted fit."""
        slope, curvature = self.derivatives(y, latent)
        curvature = curvature + LEAST_PRECISION * slope.abs() + 1e-300
        return latent + slope / curvature, curvature

    def shows_its_scale(self) -> bool:
        """Whether these rows can show by how much they vary beyond what `derivatives` implies."""
        return True

    def level_variance(self, y: Tensor, latent: Tensor) -> float:
        """By how much the latent level is unknown because the `parameters` are, which a solve takes as given."""
        return 0.0

    def design_effect(self, y: Tensor, latent: Tensor, labels: Tensor) -> float:
        """The least dispersion of a quasi-likelihood, for rows whose `labels` say which have equal inputs.

        Weights count repeats. Fractions of a row cannot, so those are scaled up to a typical weight of 1.
        """
        return min(self.typical_weight(), 1.0)

    def _sandwich(self, variances: Tensor, information: Tensor) -> float:
        """The design effect, from the rows' variances of the score and their information.

        Classes that separate have scores of zero, so there is a floor. It shrinks with the weights, like the ratio.
        """
        least = min(float(torch.as_tensor(self.weights).double().mean()), 1.0)
        return float((variances.sum() / information.sum()).clamp(least, self.typical_weight()))

    def typical_weight(self) -> float:
        """The total weight over Kish's effective number of rows."""
        weights = torch.as_tensor(self.weights)
        return float(weights.square().sum() / weights.sum())

    def shift(self, link: Link) -> Tensor | float:
        """By how much the link of the expected response exceeds the latent value."""
        return 0.0

    @classmethod
    def log_jacobian(cls, y: Tensor) -> Tensor:
        """For each row, what turns a log density of link(y) into one of y, under a conjugate family."""
        return torch.zeros_like(y)

    @classmethod
    def link_variance(cls, variance: Tensor, expected: Tensor) -> Tensor:
        """The variance of link(y), where that of y is known."""
        return variance

    # Predicting new observations.

    def mean(self, expected: Tensor) -> Tensor:
        """Of an observation, for each draw."""
        return expected

    def measured(self, y: Tensor) -> Tensor:
        """Each observation as an estimate of its expected response, as plots show it."""
        return y / self.sizes

    @abstractmethod
    def variance(self, expected: Tensor) -> Tensor:
        """Of an observation, for each draw."""

    @abstractmethod
    def quantiles(self, expected: Tensor, levels: Tensor) -> Tensor:
        """Of the mixture over the draws: `levels x ...`."""

    @abstractmethod
    def at_scores(self, expected: Tensor, scores: Tensor) -> Tensor:
        """For each draw, the observation whose rank is that of a standard normal score."""


def refuse_rows(wrong: Tensor, values: Tensor, remedy: str, name: str | None = "train_Y") -> None:
    """Raise an error that names the first row that is `wrong`, if there is one."""
    if wrong.any():
        row = int(wrong.nonzero()[0])
        raise InputError(f"{name} is {float(values[row]):g} in row {row}. {remedy}")

"""What a layer needs of each way to turn free parameters into functions with a shape."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.layers.penalty import PriorKernel

Shaped = tuple[Tensor, ...]  # What a form makes of `S x outputs x size` parameters. Each part starts with those axes.


@dataclass(frozen=True)
class Blueprint:
    """What a form is built from, for some outputs of a layer. Its tensors are in float64, on the CPU.

    Attributes:
        basis: The knots.
        in_features: The number of inputs.
        constraints: The shape.
        units: How many functions each output pools.
        level: The value for parameters of zero, as far as the shape allows.
        scale: The change of the function for a change of 1 in the parameters.
        linear: Whether it goes on past the knots, or stays flat.
        prior: The kernel of the penalty.
    """

    basis: HatBasis
    in_features: int
    constraints: Constraints
    units: int
    level: float
    scale: float
    linear: bool
    prior: PriorKernel


class Form(nn.Module, ABC):
    """It has no parameters. Each number that depends on the knots is in a buffer, which torch's tools carry along.

    Attributes:
        size: The number of parameters of one output.
    """

    size: int
    level: Tensor
    scale: Tensor

    def __init__(self, plan: Blueprint) -> None:
        super().__init__()
        self.plan, self.linear = plan, plan.linear
        self.keep(level=plan.level, scale=plan.scale)

    def keep(self, **tables: Tensor | float) -> None:
        for name, table in tables.items():
            self.register_buffer(name, table if isinstance(table, Tensor) else torch.tensor(table, dtype=torch.float64))

    @abstractmethod
    def shaped(self, raw: Tensor) -> Shaped:
        """The functions for `S x outputs x size` parameters."""

    @abstractmethod
    def at(self, shaped: Shaped, X: Tensor, owners: Tensor | None) -> Tensor:
        """Their values at `n x D` points, `n x outputs`. Unless S is 1, `owners` says which set each point takes."""

    @abstractmethod
    def penalty(self, shaped: Shaped) -> Tensor:
        """The negative log density of the prior, summed over all of them."""

    @abstractmethod
    def first_parameters(self, outputs: int, generator: torch.Generator) -> Tensor:
        """Gentle random slopes, so that gradients reach the layers before: `outputs x size`."""

    @abstractmethod
    def refined(self, raw: Tensor, finer: Self) -> Tensor:
        """The parameters of the same functions under a form on more knots: `outputs x size`."""

    @abstractmethod
    def carried(self, values: Tensor, finer: Self, is_gradient: bool) -> Tensor:
        """`... x size` changes of the parameters, or sizes of their gradients, as a form on more knots has them."""

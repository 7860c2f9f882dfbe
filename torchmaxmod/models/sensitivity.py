"""Sobol indices: the shares of a function's variance that each input accounts for."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.basis import functions
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common.numerics import NEGLIGIBLE
from torchmaxmod.families.quantiles import quantiles
from torchmaxmod.gp.solution import Solution
from torchmaxmod.paths.paths import Paths
from torchmaxmod.problem.problem import Problem
from torchmaxmod.sampling.draws import Draws

POINTS = 2_048  # in each of several quasi-random estimates, where there is no closed form
SCRAMBLES = 8  # so many estimates; their differences widen the intervals by what the points leave unknown
SAMPLED_DRAWS = 128  # that estimate costs POINTS values for each input and draw


@dataclass(frozen=True)
class Sensitivity:
    """The result of `ConstrainedGP.sensitivity`. It prints as a table.

    Attributes:
        names: Of the `D` inputs.
        first: For each, the share of the MAP's variance that it accounts for alone.
        total: The share that it has a part in, interactions included.
        first_interval: `2 x D` lower and upper ends, from the draws; they always hold the MAP's.
        total_interval: Likewise.
    """

    names: tuple[str, ...]
    first: Tensor
    total: Tensor
    first_interval: Tensor
    total_interval: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, solution: Solution, draws: Draws, levels: list[float]) -> "Sensitivity":
        drawn = draws.coefficients
        if not _is_exact(solution):
            drawn = drawn[:: max(len(drawn) // SAMPLED_DRAWS, 1)]
        parts = [_indices(solution, draws.basis, part, seed) for seed, part in enumerate(drawn.chunk(SCRAMBLES))]
        found = torch.cat([indices(solution)[None], *parts])
        # Every draw's own wiggles add to a small index, so the draws alone would never admit to none.
        low, high = quantiles(found[1:], found.new_tensor(levels))
        intervals = torch.stack([low.minimum(found[0]), high.maximum(found[0])], 1)
        return cls(tuple(solution.problem.columns.labels()[: found.shape[2]]), *found[0], *intervals)

    def __str__(self) -> str:
        width = max(5, *map(len, self.names))
        lines = [f"{'input':<{width}}  {'first':<22}  total"]
        table = torch.cat([self.first[None], self.first_interval, self.total[None], self.total_interval]).mT.tolist()
        for name, row in zip(self.names, table, strict=True):
            lines.append(f"{name:<{width}}  " + "{:.3f} ({:.3f} to {:.3f})  {:.3f} ({:.3f} to {:.3f})".format(*row))
        return "\n".join(lines)


def indices(solution: Solution) -> Tensor:
    """The first and total indices of the MAP, for each of the user's columns: `2 x D`."""
    seeds, coefficients = range(1 if _is_exact(solution) else SCRAMBLES), solution.mode.coefficients[None]
    return torch.cat([_indices(solution, solution.basis, coefficients, seed) for seed in seeds]).mean(0)


def _indices(solution: Solution, basis: HatBasis, coefficients: Tensor, seed: int) -> Tensor:
    """Those of `S x size` coefficients, `S x 2 x D`. The `seed` scrambles the points, if any are needed."""
    columns = solution.problem.columns
    found = coefficients.new_zeros(len(coefficients), 2, columns.count)
    values = {dim: own for dim in basis.active_dims if (own := _values(solution.problem, dim)) is not None}
    if basis.active_dims:
        exact = _is_exact(solution)
        if exact:
            parts, variance = _in_closed_form(basis, coefficients, values)
        else:
            fibres = None if solution.mapped is None else solution.mapped.on(basis).fibres
            paths = dataclasses.replace(Paths.of(solution, "flat").ordinary, basis=basis, fibres=fibres)
            parts, variance = _by_sampling(paths, solution.problem.domain, coefficients, values, seed)
        varies = variance > NEGLIGIBLE**2 * solution.system.spread**2 * exact
        found[..., list(basis.active_dims)] = (parts / variance[:, None, None]).where(varies[:, None, None], 0.0)
    return found[..., : len(columns.types)].clamp(0, 1)


def _values(problem: Problem, dim: int) -> Tensor | None:
    """An input's equally likely values, in order; `None` if it is uniform on its domain. No value is missing."""
    columns, column = problem.columns, problem.columns.type_of(dim)
    if dim >= len(columns.types):
        return problem.domain.new_zeros(1)
    if not (problem.domain_given or {(0, dim), (1, dim)} <= set(problem.stated_ends)):
        return problem.typical_values(dim)
    return problem.domain.new_tensor(column.codes[: len(column.levels)]) if column.levels else None


def _is_exact(solution: Solution) -> bool:
    """Whether the indices have a closed form, as they do for a sum of grids."""
    return solution.problem.link.name == "identity" and not solution.basis.gridless and solution.mapped is None


class _AtValues(Axis):
    """An axis whose means are over some sorted values, and not over its range."""

    def __init__(self, axis: Axis, values: Tensor) -> None:
        super().__init__(axis.knots, axis.smooth)
        values, counts = values[:: 1 + len(values) // POINTS].unique_consecutive(return_counts=True)
        features, shares = axis.features(values), counts.to(values) / counts.sum()
        self.masses, self._gram = shares @ features, features.mT * shares @ features

    def apply_gram(self, values: Tensor, axis: int) -> Tensor:
        return (values.movedim(axis, -1) @ self._gram).movedim(-1, axis)


def _in_closed_form(basis: HatBasis, coefficients: Tensor, values: dict[int, Tensor]) -> tuple[Tensor, Tensor]:
    """The variances behind the indices of the active inputs, `S x 2 x d`, and the whole variance."""
    axes = {dim: _AtValues(axis, values[dim]) if dim in values else axis for dim, axis in basis.axes.items()}
    layout, masses = Layout(basis.blocks, axes), {dim: axis.masses for dim, axis in axes.items()}
    grids, parts = layout.grids(coefficients), []
    for dim, homes in layout.homes.items():
        own = Layout([layout.blocks[home] for home in homes], axes)
        held = torch.cat([grids[home].flatten(1) for home in homes], 1)
        moving = held - own.along_axes({dim: masses[dim].expand(len(axes[dim]), -1)}, held)
        alone = functions.grid_square(own, (dim,), functions.main_effect(own, moving, dim, masses))
        parts.append(torch.stack([alone, functions.mean_square(own, moving)], 1))
    return torch.stack(parts, 2), functions.moments(layout, coefficients)[1]


def _by_sampling(
    paths: Paths, domain: Tensor, coefficients: Tensor, choices: dict[int, Tensor], seed: int
) -> tuple[Tensor, Tensor]:
    """The same by the estimators of Saltelli et al. (2010) and Jansen (1999), on scrambled Sobol points."""
    dims = paths.basis.active_dims
    with torch.device("cpu"):
        unit = torch.quasirandom.SobolEngine(2 * len(dims), True, seed).draw(POINTS, dtype=domain.dtype).to(domain)
    X = domain[0].repeat(2, POINTS, 1)
    for dim, u in zip(dims, unit.mT.unflatten(0, (-1, 2)), strict=True):
        own = choices.get(dim)
        X[..., dim] = domain[0, dim].lerp(domain[1, dim], u) if own is None else own[(u * len(own)).long()]
    values, parts = paths(coefficients, X), []
    here, there = values[:, 0], values[:, 1] - values.mean((1, 2))[:, None]
    for dim in dims:
        mixed = X[0].clone()
        mixed[:, dim] = X[1, :, dim]
        change = paths(coefficients, mixed) - here
        parts.append(torch.stack([(there * change).mean(1), change.square().mean(1) / 2], 1))
    variance = values.flatten(1).var(1)
    return torch.stack(parts, 2), variance * (variance > NEGLIGIBLE**2 * values.square().mean((1, 2)))

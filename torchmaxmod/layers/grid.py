"""A grid, or a sum of grids, whose control points have the shape: in closed form, or by a QP."""

import copy
import functools
import math
from abc import abstractmethod
from typing import Self

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation, functions
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common.cache import Cache
from torchmaxmod.common.modules import clip
from torchmaxmod.constraints.shapes import UNBOUNDED, Derivative, monotone_sign, value_limits
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import InputError
from torchmaxmod.layers.form import Blueprint, Form, Shaped
from torchmaxmod.layers.penalty import Whitening
from torchmaxmod.layers.pieces import ControlCorners
from torchmaxmod.layers.projection import by_projection, refusing_transforms
from torchmaxmod.shaping.construction import polygon_maps
from torchmaxmod.shaping.shape_map import ShapeMap

BEND = 0.2  # the first curvature, beside slopes of up to 1
BOOST = 4.0  # A constant moves this many times as far as its parameters do.
FOOT = 1e-3  # Parameters of zero lie this far from a limit on an increment: all but flat, and yet with a gradient.


class Grid(Form):
    """There is a parameter for each knot. Subclasses say how those become control points.

    Beside a block without a grid, the values at the knots stand in for the control points.
    """

    def __init__(self, plan: Blueprint) -> None:
        super().__init__(plan)
        basis, self.size, self.limits = plan.basis, plan.basis.size, value_limits(plan.constraints)
        self.has_control = basis.curved and not basis.gridless
        self.lookup = ControlCorners(basis) if self.has_control else copy.deepcopy(basis.lookup())
        self.whitening = Whitening(plan.prior, basis, self.has_control)

    @abstractmethod
    def control(self, raw: Tensor) -> Tensor:
        """`S x size -> S x size`."""

    def parameters_for(self, coefficients: Tensor) -> Tensor:
        """Those of `S x size` coefficients that have the shape."""
        level = functions.constant(self.plan.basis, coefficients.new_tensor(self.plan.level))
        return (coefficients - level) / self.plan.scale

    def nearby(self, coefficients: Tensor) -> Tensor:
        """Coefficients with the shape, near any."""
        return self.coefficients(self.parameters_for(coefficients))

    def coefficients(self, raw: Tensor) -> Tensor:
        """The values at the knots, for `S x size` parameters."""
        return self._converted(self.control(raw), 2)

    def shaped(self, raw: Tensor) -> Shaped:
        return (self.control(raw.flatten(0, 1)).unflatten(0, raw.shape[:2]),)

    def at(self, shaped: Shaped, X: Tensor, owners: Tensor | None) -> Tensor:
        (index, weight), table = self.lookup(X, self.linear), shaped[0].mT.flatten(0, 1)
        if index is None:  # Where an input is cubic, so that every knot reaches every point.
            values = (weight.double() @ table.double()).to(table.dtype)
        else:
            values = evaluation.gathered(
                table, (index if owners is None else index + self.size * owners[:, None], weight)
            )
        return values if self.linear or self.limits == UNBOUNDED else clip(values, *self.limits)

    def penalty(self, shaped: Shaped) -> Tensor:
        return self.whitening(shaped[0], self.level, self.scale).square().sum() / 2

    def first_parameters(self, outputs: int, generator: torch.Generator) -> Tensor:
        plan, basis = self.plan, self.plan.basis
        lower, upper = self.limits
        reach = min(plan.scale, (upper - lower) / 2)
        level = min(max(plan.level, lower + reach), upper - reach)
        slopes, lines = torch.rand(plan.in_features, outputs, 1, generator=generator, dtype=torch.float64), []
        for dim, knots in basis.knots.items():
            sign = monotone_sign(plan.constraints, dim)
            slope = sign * (1 + slopes[dim]) / 2 if sign else 2 * slopes[dim] - 1
            place = (knots - knots[0]) / (knots[-1] - knots[0]) - 0.5
            # A slight bend the right way, since a kink of exactly 0 has no gradient.
            bends = [c for c in plan.constraints if isinstance(c, Derivative) and c.order == 2 and c.covers(dim)]
            bend = sum(1 if c.limits[0] >= 0 else -1 for c in bends if not c.on)
            lines.append((slope * place + BEND * bend * place.square()) * reach / len(basis.knots))
        first = functions.transfer(Layout(zip(basis.axes), basis.axes), torch.cat(lines, 1), basis)
        return self.parameters_for(self.nearby(first + functions.constant(basis, slopes.new_tensor(level))))

    def refined(self, raw: Tensor, finer: Self) -> Tensor:
        return finer.parameters_for(self.plan.basis.refine(self.coefficients(raw), finer.plan.basis))

    def carried(self, values: Tensor, finer: Self, is_gradient: bool) -> Tensor:
        coarse, fine = self.plan.basis, finer.plan.basis
        if not is_gradient:
            return functions.transfer(coarse, values, fine)
        # A gradient shrinks with the mass of its hat. Averages that did not would hold Adam back for a long time.
        return functions.transfer(coarse, values / _masses(coarse), fine) * _masses(fine)

    def _converted(self, values: Tensor, way: int) -> Tensor:
        """From coefficients to control points, or back, as in `polygon_maps`."""
        if not self.has_control:
            return values
        maps = {dim: matrix.to(values.device) for dim, matrix in polygon_maps(self.plan.basis, way).items()}
        return self.plan.basis.along_axes(maps, values.double()).to(values.dtype)


class ClosedGrid(Grid):
    """For the shapes that a `ShapeMap` keeps."""

    origin: Tensor

    def __init__(self, plan: Blueprint) -> None:
        super().__init__(plan)
        basis, self.map = plan.basis, ShapeMap(plan.basis, plan.constraints, scale=plan.scale)
        flattest = torch.zeros(1, basis.size, dtype=torch.float64)
        if (pins := self.map.pins) is not None and pins.has_both_ends:
            start, end = ((value - plan.level) / plan.scale for value in pins.values)
            if not pins.shapes_others:  # The lines will be stretched, so any size will do.
                start, end = math.copysign(1, start - end), math.copysign(1, end - start)
            flattest = self._converted(start + (end - start) * self.map.line.expand(basis.shapes[0]).reshape(1, -1), 2)
        self.keep(origin=self.map.construction.inverse(flattest, FOOT))

    def control(self, raw: Tensor) -> Tensor:
        return self.map(self._boosted(raw, 1) + self.origin, self.level, self.scale)

    def parameters_for(self, coefficients: Tensor) -> Tensor:
        standardised, pins = super().parameters_for(coefficients), self.map.pins
        if pins is not None and pins.has_both_ends and not pins.shapes_others:
            start, end = pins.values
            standardised = (coefficients - (start + end) / 2) / (abs(end - start) / 2)
        return self._boosted(self.map.construction.inverse(standardised) - self.origin, -1)

    def _boosted(self, raw: Tensor, power: int) -> Tensor:
        """With what a grid's lines have in common magnified, to that `power`.

        A step of Adam moves each parameter equally far. So levels and main effects then travel faster than noise does.
        """
        parts = []
        for shaped, grid in zip(self.map.construction.maps, self.plan.basis.grids(raw), strict=True):
            axes = [axis for axis in range(1, grid.ndim) if axis != getattr(shaped, "axis", None)]
            for axis in axes:
                grid = grid.add(grid.mean(axis, keepdim=True), alpha=BOOST ** (power / (grid.ndim - 1)) - 1)
            parts.append(grid.flatten(1))
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


class ProjectedGrid(Grid):
    """For any constraints and any basis. The parameters are standardised values, which a QP moves onto the shape."""

    def __init__(self, plan: Blueprint, solver: str) -> None:
        super().__init__(plan)
        self.solver, self._cache = solver, Cache()

    def control(self, raw: Tensor) -> Tensor:
        moved = self._projected(raw.double()) if self.plan.constraints else raw.double()
        return self._converted(self.plan.level * self.whitening.one + self.plan.scale * moved, 1).to(raw.dtype)

    @torch.compiler.disable
    def _projected(self, raw: Tensor) -> Tensor:
        with refusing_transforms():
            return self._solved(raw)

    def _solved(self, raw: Tensor) -> Tensor:
        if not math.isfinite(largest := float(raw.detach().abs().max())):
            raise InputError(
                "The layer's weight holds NaN or inf. Check the inputs and the loss, or lower the learning rate."
            )
        spread = 10.0 ** math.floor(math.log10(max(largest, 1.0)))  # The QP's rounding grows with the parameters.
        kept, plan = self._cache.entries([raw.device, spread]), self.plan
        if "system" not in kept:
            with torch.inference_mode(False):
                basis = plan.basis.to(raw.device)
                kept["system"] = InequalitySystem(
                    basis, plan.constraints, raw.device, plan.level, plan.scale, spread=spread
                )
        last, projected = kept.get("last", (None, None))
        if not (raw.requires_grad and torch.is_grad_enabled()) and last is not None and torch.equal(last, raw):
            return projected.clone()
        hint = projected if last is not None and last.shape == raw.shape else None
        projected = by_projection(raw, kept["system"], self.solver, hint)
        kept["last"] = raw.detach().clone(), projected.detach().clone()
        return projected


def _masses(layout: Layout) -> Tensor:
    masses = [
        functools.reduce(torch.kron, (Axis(layout.knots[dim]).masses for dim in block)) for block in layout.blocks
    ]
    return torch.cat([*masses, *(masses[0].new_ones(block.size) for block in layout.gridless)])

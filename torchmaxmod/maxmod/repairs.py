"""Larger bases that the residuals call for. Each is kept only if the evidence agrees."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout, join_groups
from torchmaxmod.hyperparameters.pilot import Pilot
from torchmaxmod.kernels.anova import LENGTH, ROUGH, VARIANCE
from torchmaxmod.maxmod.fits import Fit, floored, solve
from torchmaxmod.maxmod.residuals import Pattern, Scan, find_pairs, find_patterns
from torchmaxmod.maxmod.setting import Setting
from torchmaxmod.posterior.data import Data


@dataclass(frozen=True)
class Repair:
    """A layout to try, the pilots to train from, and the gain in evidence that it must show."""

    layout: Layout
    starts: Sequence[Pilot]
    price: float = settings.REPAIR_PRICE


def first_accepted(
    setting: Setting, candidates: Iterable[Repair], fit: Fit, data: Data, refuted: list[Layout]
) -> Fit | None:
    """The first of `candidates` whose score on `data` beats that of `fit` by its price; the others join `refuted`."""
    for repair in candidates:
        if setting.options.late:
            break
        if repair.layout == fit.basis or repair.layout in refuted:
            continue
        trials = (
            floored(setting, pilot, fit).trained(
                repair.layout, data, setting.options.iterations(settings.WARM_ITERATIONS), fit.score + repair.price
            )
            for pilot in repair.starts
        )
        trained = max(trials, key=lambda trial: trial.value)
        if trained.log_likelihood > fit.score + repair.price:  # the constraints can only lower it
            new = solve(setting, repair.layout, trained.pilot, fit, trained.gaussian)
            if new.score > fit.score + repair.price:
                return new
        refuted.append(repair.layout)
    return None


def along_inputs(setting: Setting, basis: Layout, pilot: Pilot, residuals: Tensor) -> Iterator[Repair]:
    """For what single inputs show."""
    patterns = find_patterns(setting.inputs, setting.data, residuals)
    # Knots at the steepest places of a cycle would each pay a little, and never resolve it.
    fine = [p for p in patterns if p.dim in basis.axes and p.bins >= len(basis.axes[p.dim]) and p.everywhere]
    yield from for_patterns(setting, basis, pilot, fine)
    yield from for_features(setting, basis, pilot, residuals)
    yield from for_patterns(setting, basis, pilot, patterns if patterns != fine else [])


def _with_axes(setting: Setting, basis: Layout, axes: Mapping[int, Axis]) -> Layout:
    """`basis` with other axes; new inputs join as the structure allows."""
    axes = {**basis.axes, **axes}
    blocks = [*basis.blocks, *([dim] for dim in axes if dim not in basis.axes)]
    return Layout([axes] if setting.options.structure == "tensor" else blocks, axes)


def _some_then_first(found: Sequence) -> list[Sequence]:
    return [found, found[:1]] if len(found) > 1 else [found] if found else []


def for_patterns(setting: Setting, basis: Layout, pilot: Pilot, patterns: Sequence[Pattern]) -> Iterator[Repair]:
    """Knots and a lengthscale at the scale of each pattern; a missed input is one such."""
    for group in _some_then_first(patterns):
        axes, short = {}, pilot
        for pattern in group:
            dim, column = pattern.dim, setting.inputs[pattern.dim]
            axis = basis.axes.get(dim) or setting.first_axis(dim, pilot.kernel)
            places = column.by_rank(pattern.bins + 1 if pattern.bins <= 4 else 2 * pattern.bins + 1)
            if len(places) > 2:  # only where the old knots leave room
                room = torch.minimum(places.diff()[1:], places.diff()[:-1]) / 2
                places = places[1:-1][(places[1:-1, None] - axis.knots).abs().amin(1) > room]
            axes[dim] = column.grown(axis, places, setting.may_straighten(dim))
            length = min(math.log(2 / pattern.bins), float(pilot.kernel.raw[LENGTH, dim]))
            short = short.with_kernel(LENGTH, [dim], length).with_at_least(VARIANCE, [dim], max(pattern.variance, 1e-8))
        old = [dim for dim in axes if dim in basis.axes]
        rough = [pilot.with_at_least(ROUGH, old, settings.SOME_ROUGHNESS)] if len(old) == len(axes) else []
        yield Repair(_with_axes(setting, basis, axes), [short, *rough])


def for_features(setting: Setting, basis: Layout, pilot: Pilot, residuals: Tensor) -> Iterator[Repair]:
    """Knots at kinks and on both sides of jumps."""
    axes, tests = {}, sum(len(setting.inputs[dim].values) for dim in basis.axes)
    for dim, axis in basis.axes.items():
        places = Scan(setting.inputs[dim], axis, setting.data, residuals).features(tests, setting.is_monotone(dim))
        if len(grown := setting.inputs[dim].grown(axis, places, setting.may_straighten(dim))) > len(axis):
            axes[dim] = grown
    if axes:
        # A feature that the kernel finds too unlikely would be smoothed away, whatever its knots.
        least = (pilot.noise / pilot.kernel.raw[VARIANCE, list(axes)].exp()).clamp_max(1).log()
        rough = pilot.with_kernel(ROUGH, list(axes), torch.maximum(pilot.kernel.raw[ROUGH, list(axes)], least))
        yield Repair(
            _with_axes(setting, basis, axes),
            [rough],
            settings.REPAIR_PRICE + settings.FEATURE_PRICE * min(setting.data.count / settings.FEATURE_ROWS, 1),
        )


def for_pairs(setting: Setting, basis: Layout, pilot: Pilot, residuals: Tensor) -> Iterator[Repair]:
    """Blocks for interactions that the plan missed."""
    if setting.options.structure == "additive" or len(setting.inputs) < 2:
        return
    pairs = [pair for pair in find_pairs(setting.inputs, setting.data, residuals) if basis.block_with(pair) is None]
    for group in _some_then_first(pairs[: settings.MOST_PAIRS]):
        dims, blocks = sorted({dim for pair in group for dim in pair}), join_groups(basis.blocks, 1)
        for pair in group:
            blocks = setting.linked(blocks, pair)
        axes = dict(basis.axes)
        for dim in (dim for dim in dims if dim not in axes):
            axes[dim] = setting.inputs[dim].grown(
                setting.first_axis(dim, pilot.kernel), setting.inputs[dim].by_rank(3)[1:-1], False
            )
        layout = _with_axes(setting, Layout(blocks, axes), {})
        price = settings.REPAIR_PRICE + math.log(len(setting.inputs))
        yield Repair(layout, [pilot.with_at_least(VARIANCE, dims, min(pilot.noise, 1.0) / 10)], price)


def for_splines(setting: Setting, basis: Layout, pilot: Pilot, pressed: frozenset[int]) -> Iterator[Repair]:
    """Hats in place of splines that ring: those that are rough, and those `pressed` hard against their shape."""
    rough = (pilot.kernel.raw[ROUGH].exp() > settings.ROUGH).tolist()
    curved = [dim for dim, axis in basis.axes.items() if axis.curved and setting.may_straighten(dim)]
    seen = basis.size <= setting.data.count  # with more knots than rows, any interpolation fits
    if dims := [dim for dim in curved if rough[dim] or (dim in pressed and seen)]:
        yield Repair(basis.with_axes({dim: Axis(basis.knots[dim]) for dim in dims}), [pilot], 0.0)

"""The further shapes by their definitions, on random points, chords and pairs. Only function values are used."""

import torch

from torchmaxmod import (
    Complements,
    Curvature,
    Dominates,
    JointlyConcave,
    JointlyConvex,
    Periodic,
    Substitutes,
    Through,
    Unimodal,
)


def violation_by_definition(function, constraint, domain, count=300):
    """The most by which `function`, `... x D -> S x ...`, breaks the constraint, in units of y."""
    unit = torch.rand(3, count, domain.shape[1], dtype=torch.float64, generator=torch.Generator().manual_seed(5))
    unit[:, : count // 4] = (1.4 * unit[:, : count // 4] - 0.2).clamp(0, 1)  # some lie on the faces
    unit[1, ::2] = unit[0, ::2].lerp(unit[1, ::2], 0.1)  # and some chords are short
    a, b, c = domain[0].lerp(domain[1], unit.to(domain))
    dims = list(constraint.dims) or list(range(domain.shape[1]))

    def at(start, changed, values):
        points = start.clone()
        points[..., changed] = values
        return function(points)

    def mixed(changed):
        return at(a, changed, b[:, changed])

    if isinstance(constraint, Through):
        place = constraint.by_number()
        return float((at(a, list(place), a.new_tensor(list(place.values()))) - constraint.y).abs().max())
    if isinstance(constraint, Periodic):
        return float((at(a, dims, domain[0, dims]) - at(a, dims, domain[1, dims])).abs().max())
    if isinstance(constraint, JointlyConvex | JointlyConcave):
        gap = (function(a) + mixed(dims)) / 2 - at(a, dims, (a + b)[:, dims] / 2)
        return float((-gap if isinstance(constraint, JointlyConvex) else gap).max())
    if isinstance(constraint, Complements | Substitutes):
        gap = (mixed(dims) - mixed(dims[:1]) - mixed(dims[1:]) + function(a)) * (b - a)[:, dims].prod(1).sign()
        return float((-gap if isinstance(constraint, Complements) else gap).max())
    if isinstance(constraint, Dominates):
        room = torch.minimum(domain[1, dims[0]] - a[:, dims[0]], a[:, dims[1]] - domain[0, dims[1]])
        moved = (room * unit[2, :, 0].to(room))[:, None] * a.new_tensor([1, -1])
        return float((function(a) - at(a, dims, a[:, dims] + moved)).max())
    if isinstance(constraint, Curvature):
        first, second = (x[:, dims[0]].clamp(*constraint.stretch) for x in (a, b))
        bend = at(a, dims[0], first) + at(a, dims[0], second) - 2 * at(a, dims[0], (first + second) / 2)
        low, high = (limit * ((second - first) / 2).square().clamp_min(1e-300) for limit in constraint.limits)
        return float(torch.maximum(low - bend, bend - high).max())
    assert isinstance(constraint, Unimodal)
    line = torch.linspace(*domain[:, dims[0]].tolist(), 60, dtype=torch.float64)
    values, worst = at(c[::10, None].repeat(1, len(line), 1), dims[0], line), []
    for signed in (sign * values for sign in constraint.signs):  # no point lies below both a left and a right one
        dips = torch.minimum(signed.cummax(-1).values, signed.flip(-1).cummax(-1).values.flip(-1)) - signed
        worst.append(dips.amax((-2, -1)))
    return float(torch.stack(worst).amin(0).max())

"""Layers of every form, and what their tests share."""

import numpy as np
import torch

from tests.helpers import rand, randn, worst_violation
from torchmaxmod import (
    Bounded,
    Concave,
    Convex,
    Decreasing,
    Dominates,
    Increasing,
    JointlyConcave,
    JointlyConvex,
    Periodic,
    ShapeConstrainedLayer,
    Slope,
    Through,
)

CDF = [Increasing(0), Through({0: 0}, 0), Through({0: 1}, 1)]
CONTEXT = {"context_features": 3}
# The number of inputs, the constraints and the options. None takes a QP.
FORMS = {
    "pool": (6, [Increasing(0, 1), Decreasing(2), Slope(3, -1, 2), Slope(4, 0.5, on=(0.3, None))], {}),
    "bounded pool": (6, [Increasing(), Bounded(-1, 3)], {}),
    "cubic pool": (5, [Increasing(0), Decreasing(1), Convex(1, 2), Bounded(lower=0)], {"smooth": True}),
    "convex pool": (9, [JointlyConvex(), Increasing(0), Decreasing(1)], {}),
    "concave pool": (2, [JointlyConcave(), Bounded(upper=1)], {"units": 5}),
    "ranked pool": (5, [Dominates(1, 2), Dominates(0, 1), Increasing(2), Periodic(4)], {"smooth": True}),
    "pool through a point": (5, [Increasing(), Through([0.2] * 5, 0.5), Bounded(0, 1)], {}),
    "pool through a face": (5, [Concave(1), Through({1: 0.4}, 2)], {}),
    "pool of CDFs": (5, [*CDF, Bounded(0, 1)], {}),
    "grid through a point": (3, [Increasing(0, 1), Convex(2), Through([0.3, 0.4, 0.5], 1)], {"smooth": True}),
    "grid through a face": (2, [Increasing(), Through({0: 0}, 0), Bounded(upper=2)], {}),
    "grid of CDFs": (2, CDF, {"smooth": True}),
    "monotone grid of CDFs": (2, [*CDF, Decreasing(1)], {}),
    "curve for each": (1, [Decreasing(0), Convex(0), Bounded(lower=0)], CONTEXT),
    "CDF for each": (1, CDF, CONTEXT | {"smooth": True}),
    "cycle for each": (1, [Periodic(0), Bounded(0, 5)], CONTEXT),
    "bounded bowl for each": (1, [Convex(0), Bounded(0, 1)], CONTEXT),
    "grid for each": (2, [Increasing(0), Concave(1), Bounded(-1, 1)], CONTEXT | {"smooth": True}),
    "convex surface for each": (2, [JointlyConvex()], CONTEXT),
    "pool for each": (6, [Increasing(0), Slope(1, upper=-0.2)], CONTEXT),
    "outputs that differ": (2, [[Increasing(0), Bounded(0, 1)], [Decreasing(0), Concave(1)]], CONTEXT),
    "pools that differ": (
        5,
        [[Increasing(0), Convex(1)], [Decreasing(0), Periodic(2)]],
        {"output_range": [[0, 5], [2, 9]]},
    ),
}


def make(name, size=0.0, seed=0, **more):
    """With parameters of that `size`, unless it is 0."""
    inputs, constraints, options = FORMS[name]
    layer = ShapeConstrainedLayer(inputs, 2, constraints, **options | more)
    for place, parameter in enumerate(layer.parameters() if size else ()):
        parameter.data.copy_(size * randn(*parameter.shape, seed=2 * seed + place))
    return layer


def inputs(layer, count=8, seed=0):
    parts = rand(count, layer.in_features, seed=seed), randn(count, layer.context_features, seed=seed)
    return tuple(part.to(layer.weight) for part in parts if part.shape[1])


def violation(layer, context=None):
    """The most by which any output breaks its shape, for any of some contexts, over the size of the outputs."""
    cube = torch.tensor([[0.0], [1.0]]).double().expand(2, layer.in_features)
    shapes = layer.constraints if tuple in map(type, layer.constraints) else [layer.constraints] * layer.out_features
    worst = 0.0
    for own in [None] if context is None else context:
        for output, shape in enumerate(shapes):

            def function(X, own=own, output=output):
                return layer(X, own)[..., output].detach().double()

            size = max(float(function(rand(200, layer.in_features)).abs().max()), 1.0)
            worst = max(worst, worst_violation(function, shape, cube, 10, 33) / size)
    return worst


def train(module, loss, steps, rate=0.02, optimiser=None):
    optimiser = optimiser or torch.optim.Adam(module.parameters(), rate)
    for _ in range(steps):
        optimiser.zero_grad()
        value = loss()
        value.backward()
        optimiser.step()
    return value.item()


def random_layer(seed):
    """With any shapes and options, which may be refused; and with random parameters of size up to 1e3."""
    random = np.random.default_rng(seed)
    count = int(random.choice([1, 2, 3, 5, 7]))

    def dim():
        return int(random.integers(count))

    face, sign = dim(), random.choice([-1, 1])
    monotone = (Increasing if sign > 0 else Decreasing)(face)
    offers = [
        [Increasing(dim())],
        [Decreasing(dim())],
        [Increasing()],
        [Increasing(dim(), on=(0.4, None))],
        [Convex(dim())],
        [Concave(dim())],
        [Slope(dim(), *[(-1, 2), (0.3, None), (None, 0.5), (-2, -0.5), (1, 1)][random.integers(5)])],
        [Bounded(*[(0, None), (None, 1), (-1, 2), (0, 1)][random.integers(4)])],
        [Periodic(dim())],
        [[JointlyConvex, JointlyConcave][random.integers(2)](*{dim(), dim(), dim()})],
        [Dominates(0, count - 1)] if count > 1 else [],
        [Through(random.choice([0, 0.3, 1], count).tolist(), 0.5)],
        [Through({dim(): random.choice([0, 0.6, 1]).item()}, 0.5)],
        [monotone, Through({face: int(random.integers(2))}, 0.0)],
        [monotone, Through({face: 0}, 0.5 - sign / 2), Through({face: 1}, 0.5 + sign / 2)],
    ]
    shape = [c for place in random.permutation(len(offers))[: random.integers(1, 4)] for c in offers[place]]
    options = {"smooth": random.random() < 0.4, "num_knots": int(random.choice([2, 3, 4, 5] if count > 1 else [3, 9]))}
    options |= {"context_features": int(random.choice([0, 2])), "units": [None, None, 1, 6][random.integers(4)]}
    options["output_range"] = [None, None, (0, 0.1), (-50, 200)][random.integers(4)]
    layer, size = ShapeConstrainedLayer(count, 2, shape, **options), float(random.choice([0.1, 3, 1e3]))
    for place, parameter in enumerate(layer.parameters()):
        parameter.data.copy_(size * randn(*parameter.shape, seed=2 * seed + place))
    return layer, size * randn(2, 2, seed=seed) if layer.context_features else None

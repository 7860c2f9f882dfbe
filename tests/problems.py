"""Random problems from one seed, for the property tests and the long run."""

from dataclasses import dataclass

import numpy as np
import torch

from tests.helpers import even, kernel
from torchmaxmod import (
    Bounded,
    Concave,
    ConstrainedGP,
    Convex,
    Decreasing,
    HatBasis,
    Increasing,
    Slope,
    Through,
    Unimodal,
    fit_maxmod,
)
from torchmaxmod.basis.axis import Axis
from torchmaxmod.gp.data import Data
from torchmaxmod.maxmod.scans.centres import kernel_block


@dataclass
class Problem:
    """Data on the unit cube with constraints that a linear function meets, though the data need not."""

    X: torch.Tensor
    y: torch.Tensor
    shapes: list
    blocks: list
    lengthscales: list
    nu: object
    noise: float

    def constraints(self, span=1.0, shift=0.0, unit=1.0, level=0.0):
        def scaled(values, factor, offset):
            return [None if value is None else factor * value + offset for value in values]

        made = []
        for kind, dim, values in self.shapes:
            if kind is Bounded:
                made.append(Bounded(*scaled(values, unit, level)))
            elif kind is Slope:
                made.append(Slope(dim, *scaled(values, unit / span, 0.0)))
            else:
                made.append(kind(dim, on=values and tuple(scaled(values, span, shift))))
        return made

    def model(self, span=1.0, shift=0.0, unit=1.0, level=0.0, own_kernel=True, **options):
        basis = HatBasis([{dim: span * knots + shift for dim, knots in block.items()} for block in self.blocks])
        covar = kernel(self.lengthscales, nu=self.nu) if own_kernel and self.nu != "default" else None
        constraints = self.constraints(span, shift, unit, level)
        model = ConstrainedGP(
            span * self.X + shift, unit * self.y + level, constraints, basis=basis, covar_module=covar, **options
        )
        model.likelihood.noise = self.noise * unit**2
        return model.eval()


def random_problem(seed, num_inputs=None, count=None):
    random = np.random.default_rng(seed)
    D, n = num_inputs or int(random.integers(1, 5)), count or int(random.choice([2, 5, 20, 80]))
    X = random.random((n, D)) ** random.choice([1, 3], D)
    X = np.where(random.random(D) < 0.2, np.round(3 * X) / 3, X)
    slopes, shapes = random.normal(size=D), []
    for dim, slope in enumerate(slopes.tolist()):
        for options in ([Increasing if slope > 0 else Decreasing], [Convex, Concave]):
            if random.random() < 0.5:
                stretch = tuple(np.sort(random.choice(11, 2, replace=False)) / 10) if random.random() < 0.3 else None
                shapes.append((options[random.integers(len(options))], dim, stretch))
        if random.random() < 0.2:
            shapes.append(
                (Slope, dim, [(slope, slope), (slope - 0.3, None), (slope - 1, slope + 0.1)][random.integers(3)])
            )
    if random.random() < 0.5:
        low, high = slopes.clip(max=0).sum() - 0.05, slopes.clip(min=0).sum() + 0.05
        shapes.append((Bounded, None, [(low, high), (low, None), (None, high)][random.integers(3)]))
    y = (
        X @ slopes
        + random.choice([0, 0.2, 1]) * np.sin(7 * X @ random.random(D))
        + random.choice([0, 0.02, 0.3]) * random.normal(size=n)
    )
    knots = [np.unique([0, 1, *random.random(random.integers(0, 12 if D < 3 else 4)).round(3)]) for _ in range(D)]
    homes = random.integers(0, D, D)
    blocks = [{dim: knots[dim] for dim in range(D) if homes[dim] == home} for home in set(homes)]
    lengthscales, nu = (np.exp(random.uniform(-2, 1, D)).tolist(), [None, 0.5, 2.5, "default"][random.integers(4)])
    return Problem(
        torch.from_numpy(X), torch.from_numpy(y), shapes, blocks, lengthscales, nu, float(10 ** random.uniform(-4, 0))
    )


def interacting_model(seed):
    """An unfitted model of many inputs that interact, with any shapes on a few. Its rows need not have those."""
    random = np.random.default_rng(seed)
    D, n = int(random.integers(4, 9)), int(random.choice([40, 120, 200]))
    X = random.random((n, D)) ** np.where(random.random(D) < 0.15, 3, 1)
    X = np.where(random.random(D) < 0.1, np.round(3 * X) / 3, X)
    signs, named = random.choice([-1, 1], D), int(random.choice([0, 1, 2, D]))
    others = [Convex, Concave, Unimodal, lambda dim: Slope(dim, -3, 3), lambda dim: Increasing(dim, on=(0.2, 0.6))]
    shapes = [(Increasing if signs[dim] > 0 else Decreasing)(dim) for dim in range(named)]
    if named and random.random() < 0.4:
        shapes[0] = others[random.integers(len(others))](0)
    if random.random() < 0.15:
        shapes.append(Through(X.mean(0), 2.0))
    if seed % 3 == 2:
        shapes.append(Bounded(1.3, 2.8))
    weights, free = (
        torch.from_numpy(part) for part in (signs * random.uniform(0.5, 2, D), random.normal(size=(2, D - 1)))
    )
    points = torch.from_numpy(X).requires_grad_()
    rest = points[:, 1:] - 0.5
    f = (
        2
        + torch.tanh((points - 0.5) @ weights)
        + random.choice([0, 0.5]) * (rest @ free[0]).sin() * (rest @ free[1]).cos()
    )
    noise, options = (
        random.choice([0, 0.01, 0.1]),
        {"family": random.choice(["gaussian", "auto", "student", "poisson"])},
    )
    y = (f.detach().numpy() + noise * random.normal(size=n)).clip(0.01)
    if options["family"] == "poisson":
        y, options = random.poisson(300 * y), options | {"exposure": 300.0, "link": "log"}
        shapes = [shape for shape in shapes if shape.passes_links]
    elif options["family"] != "student" and n <= 120 and random.random() < 0.5:
        slopes = torch.autograd.grad(f.sum(), points)[0].numpy() + random.choice([0, 0.2]) * random.normal(size=X.shape)
        options["train_gradients"] = np.where(random.random(X.shape) < random.choice([0, 0.5]), np.nan, slopes)
    return ConstrainedGP(X, y, shapes, domain=[[0.0] * D, [1.0] * D], **options)


def plain_basis(X, dims=None, knots=6, length=0.5, smooth=True):
    """A curve for each input of the unit cube, and a block of RBF features on `dims` with the rows as centres."""
    axes = {dim: Axis(even(knots), smooth) for dim in range(X.shape[1])}
    own = {dim: axes[dim] for dim in dims or axes}
    matrix = (-(((even(knots)[:, None] - even(knots)) / length) ** 2) / 2).exp() + 1e-6 * torch.eye(knots)
    block = kernel_block(own, [matrix] * len(own), Data(X, X[:, 0]), 1e-6, 120)
    return HatBasis.on(zip(axes), axes, [block])


def shape_in_a_few(random, dims, along=None):
    """Any shape that a map keeps, on the unit cube and for values of about 0 to 1. `along` must be among its inputs."""
    dims = [along, *dims[1:]] if along is not None else dims
    if random.random() < 0.25:
        shapes = [Increasing(*dims[: random.integers(1, 4)]), Through({str(dims[0]): 0.0}, 0.0)]
        return shapes + [Bounded(0, 1)] * bool(random.integers(2))
    if random.random() < 0.15:
        return [
            Through({str(dims[0]): float(random.choice([0, 0.4, 1]))}, 0.5),
            *[Convex(dims[0])] * random.integers(2),
        ]
    shapes = []
    for dim in dims[: random.integers(1, 4)]:
        slopes = [Increasing(dim), Decreasing(dim), Slope(dim, -0.5, 2), Increasing(dim, on=(0.2, 0.6))]
        kind = random.integers(5)
        shapes += [slopes[kind]] if kind < 4 else []
        shapes += [random.choice([Convex, Concave])(dim)] * bool(kind == 4 or (kind < 2 and random.random() < 0.4))
    return shapes + [[], [Bounded(0, 1)], [Bounded(lower=0.2)], [Bounded(upper=0.7)]][random.integers(4)]


def mapped_model(seed):
    """A model that gets its shape along fibres: on a given basis, or if `seed` is odd, fitted to curves with gaps."""
    random = np.random.default_rng(seed)
    D, n, noise = int(random.integers(3, 6)), int(random.choice([5, 20, 60])), random.choice([0, 0.01, 0.2])
    X, dims, weights = random.random((n, D)), random.permutation(D).tolist(), random.normal(size=D)
    if seed % 2 == 0:
        y = 0.5 + np.sin(2 * (X - 0.5) @ weights) / 2 + noise * random.normal(size=n)
        basis = plain_basis(
            torch.from_numpy(X), None, int(random.integers(2, 8)), random.uniform(0.2, 1), seed % 4 == 0
        )
        model = ConstrainedGP(X, y, shape_in_a_few(random, dims), basis=basis)
        model.likelihood.noise = noise**2 + 1e-6
        return model.eval()
    t = np.linspace(0, 1, random.choice([2, 7, 30])) ** random.choice([1, 3])
    Y = np.tanh(t * np.exp(X @ weights)[:, None]) + noise * random.normal(size=(n, len(t)))
    Y[1:][random.random(Y[1:].shape) < random.choice([0, 0.2])] = np.nan
    shapes, box = shape_in_a_few(random, dims, D), [[0.0] * D, [1.0] * D]
    fit_maxmod(model := ConstrainedGP(X, Y, shapes, output_axis=("t", t), domain=box))
    return model


def dependent_model(seed):
    """A fitted model whose rows are copied, grouped or drifting, under any family and any shape."""
    random = np.random.default_rng(seed)
    D, n, size = int(random.integers(1, 5)), int(random.choice([6, 30, 150, 500])), int(random.choice([1, 2, 5, 40]))
    X, labels, options = random.random((n, D)), np.arange(n) // min(size, n // 2), {}
    errors = random.choice([0, 0.1, 1]) * random.normal(size=n)
    if seed % 3:
        X[:, 0], errors = X[labels, 0] if random.random() < 0.6 else X[:, 0], errors[labels]
        options = {"groups": labels} if seed % 3 == 1 else {}
    else:
        X[:, 0], errors = np.linspace(0, 1, n), np.convolve(errors, np.ones(size) / size**0.5)[:n]
    latent = X @ (random.normal(size=D) * random.integers(2, size=D)) + errors / 2
    latent = latent + random.choice([0, 0.02, 0.3]) * random.normal(size=n)
    family = random.choice(["gaussian", "gaussian", "auto", "student", "poisson", "binomial", "gamma"])
    y = {"poisson": random.poisson(np.exp(2 + latent)), "binomial": random.binomial(8, (1 + np.tanh(latent / 2)) / 2)}
    y, options = y.get(family, np.exp(latent)), options | ({"trials": 8} if family == "binomial" else {})
    rows = random.integers(n, size=n) if random.random() < 0.3 and n > 100 else np.arange(n)
    options = {name: own[rows] if name == "groups" else own for name, own in options.items()}
    kinds = [Increasing, Decreasing, Unimodal, *[Convex, Concave] * (family in ("gaussian", "student"))]
    shapes = [random.choice(kinds)(dim) for dim in range(min(D, 2)) if random.random() < 0.6]
    shapes += [Bounded(0.3, 0.9 if family == "binomial" else 9)] * (random.random() < 0.2)
    fit_maxmod(model := ConstrainedGP(X[rows], y[rows], shapes, family=family, **options))
    return model


def loop_model(seed):
    """An unfitted `MaxModGP` with any shape, option and kind of output; and its rows."""
    from torchmaxmod.botorch import MaxModGP

    random = np.random.default_rng(seed)
    D, n = int(random.choice([1, 2, 3, 4, 6, 9])), int(random.choice([1, 2, 4, 9, 20, 70]))
    X, dims, options = torch.from_numpy(random.random((n, D))), range(random.integers(1, D + 1)), {}
    y = 1 + (X[:, dims].mean(1, True) + 0.2).sqrt() * (1 + 0.3 * (3 * X[:, len(dims) :].sum(1, True)).sin())
    shapes = [
        [],
        [Increasing(*dims)],
        [Concave(*dims)],
        [Increasing(*dims), Concave(0)],
        [Unimodal(0)],
        [Slope(0, 0, 5)],
    ]
    shape = shapes[random.integers(len(shapes))] + [[], [], [Bounded(0, 20)], [Bounded(upper=2)]][random.integers(4)]
    if (kind := random.choice(["plain", "plain", "tasks", "levels", "curves"])) == "curves":
        times = even(6, 0, 3)
        y, options, shape = y * (2 - (-times).exp()), {"output_axis": ("t", times)}, shape + [Increasing("t")]
    elif kind != "plain":
        X = torch.cat([X, levels := torch.from_numpy(random.choice([0.0, 1.0, 5.0], (n, 1)))], 1)
        y, options = y * (1 + levels / 3), {"task_feature": -1} if kind == "tasks" else {"cat_dims": [-1]}
    y = y + random.choice([0, 0.01]) * torch.from_numpy(random.normal(size=y.shape))
    more = [{"train_Yvar": 0 * y + 1e-4}, {"max_knots": 200}, {"structure": "tensor"}, {"extrapolation": "flat"}]
    options |= [*more, {}, {}, {}][random.integers(len(more) + 3)]
    return MaxModGP(X, y, shape, num_samples=72, seed=0, **options), X

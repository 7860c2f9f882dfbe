"""Cubic inputs and blocks that overlap, against SciPy's splines, quadrature and brute force."""

import itertools

import numpy as np
import pytest
import scipy.interpolate
import torch

from benchmarks.problems import unit_cube
from tests.helpers import (
    assert_shape,
    close,
    dense_features,
    dense_posterior,
    dense_rbf,
    even,
    fixed_model,
    kernel,
    rand,
    randn,
    slsqp_mode,
    tensor,
    worst_violation,
)
from torchmaxmod import (
    Bounded,
    Concave,
    ConstrainedGP,
    Convex,
    Decreasing,
    HatBasis,
    Increasing,
    MAPLayer,
    ShapeConstrainedLayer,
    Slope,
)
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.sums import sorted_sums
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import InputError

KNOTS = [tensor([0, 0.15, 0.3, 0.55, 0.8, 1]), tensor([0, 0.4, 1]), tensor([0, 0.2, 0.7, 1]), tensor([0, 1])]


def basis_of(blocks, smooth=()):
    return HatBasis([{dim: KNOTS[dim] for dim in block} for block in blocks], smooth=smooth)


BASES = {
    "smooth": basis_of([(0, 1, 2, 3)], (0, 1, 2, 3)),
    "mixed": basis_of([(0, 2), (1,), (3,)], (0, 1)),
    "tree": basis_of([(0, 1), (0, 2), (2, 3), (1,)]),
    "smooth tree": basis_of([(0, 1, 3), (0, 2)], (0, 1, 2)),
    "cycle": basis_of([(0, 1), (0, 2), (1, 2), (2, 3)], (0, 2)),
}
SHAPES = {
    "monotone": [Increasing(0, 1), Decreasing(2), Bounded(-0.3, 0.5)],
    "curved": [Convex(0), Concave(1, 2), Slope(0, -0.5, 0.3)],
    "stretches": [Increasing(0, on=(0.15, 0.55)), Convex(0, on=(0.55, None)), Decreasing(2, on=(None, 0.5))],
    "equalities": [Slope(0, 0.4, 0.4), Convex(2), Concave(2), Bounded(lower=0)],
}
each_basis = pytest.mark.parametrize("basis", BASES.values(), ids=BASES)
each_shape = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
X = rand(40, 4)
Y = torch.sin(6 * X[:, 0] + 3 * X[:, 2]) * X[:, 1] + 0.1 * randn(40)


@each_basis
def test_features_are_scipys_splines(basis):
    Q, values = 1.2 * rand(300, 4) - 0.1, randn(3, basis.size)
    close(basis(Q), dense_features(basis, Q), 1e-12)
    close(basis.evaluate(values, Q), values @ dense_features(basis, Q).mT, 1e-11)
    close(basis.evaluate(values[0], Q), dense_features(basis, Q) @ values[0], 1e-11)


def test_a_long_spline_is_scipys_and_has_no_weights_whose_products_are_subnormal():
    knots = torch.logspace(0, 6, 700, dtype=torch.float64)
    points = knots[:-1].lerp(knots[1:], rand(699))
    features = Axis(knots, smooth=True).features(points)
    expected = scipy.interpolate.CubicSpline(knots.numpy(), np.eye(700))(points.numpy())
    close(features, torch.from_numpy(expected), 1e-12)
    assert features[features != 0].square().min() > torch.finfo(torch.float64).tiny


@each_basis
def test_growth_keeps_the_function(basis):
    values = randn(basis.size)
    for finer in (basis.insert(0, [0.05, 0.9]).insert(1, 0.7).insert(3, 0.5), basis.merge(1, 2), basis.merge(1, 3)):
        close(finer.evaluate(basis.refine(values, finer), X), basis.evaluate(values, X), 1e-11)
    close(basis.project(lambda Z: basis.evaluate(values, Z)) @ basis(X).mT, basis.evaluate(values, X), 1e-11)


@pytest.mark.parametrize(("first", "second"), list(itertools.combinations(BASES, 2)))
def test_distances_agree_with_quadrature(first, second):
    nodes, weights = (torch.from_numpy(part) for part in np.polynomial.legendre.leggauss(4))
    points = torch.cartesian_prod(*((t[:-1, None] + t.diff()[:, None] * (nodes + 1) / 2).flatten() for t in KNOTS))
    masses = torch.cartesian_prod(*((t.diff()[:, None] * weights / 2).flatten() for t in KNOTS)).prod(1)
    (a, of_a), (b, of_b) = ((BASES[name], randn(BASES[name].size)) for name in (first, second))
    expected = (masses @ (a.evaluate(of_a, points) - b.evaluate(of_b, points)).square()).sqrt()
    close(a.distance(of_a, b, of_b), expected, 1e-10)


def test_along_a_shared_input_the_rows_are_exact():
    basis = BASES["tree"]
    values, system = randn(20, basis.size), InequalitySystem(basis, [Increasing(0)], torch.device("cpu"))
    least = basis.evaluate(values, torch.cartesian_prod(*KNOTS)).view(20, 6, -1).diff(dim=1).amin((1, 2))
    close(system.violation(values), -least, 1e-12)
    close(system.write(system.violated(values[:1], 1))[0] @ values[0], least[0], 1e-12)


def test_on_a_tree_of_hats_bounds_are_exact():
    basis = BASES["tree"]
    values, system = randn(20, basis.size), InequalitySystem(basis, [Bounded(lower=9)], torch.device("cpu"))
    least = basis.evaluate(values, torch.cartesian_prod(*KNOTS)).amin(1)
    close(system.violation(values), 9 - least, 1e-12)
    rows, bounds = system.write(system.violated(values[:1], 1))
    close(rows @ values[0] - bounds, least[0] - 9, 1e-12)


def test_blocks_that_share_an_input_lose_no_monotone_function(solver):
    def function(Z):  # its slope in x0 reaches 0, and its first part alone falls
        return Z[:, 0] * (Z[:, 1] - 1) + Z[:, 0] * (1 + 2 * Z[:, 2])

    model = fixed_model(
        X, function(X), [Increasing(0)], basis_of([(0, 1), (0, 2)]), kernel([2.0] * 4, nu=0.5), 1e-8, solver=solver
    )
    close(model.predict(X), function(X), 1e-4)


def test_the_map_on_overlapping_hats_is_that_of_another_solver(solver):
    basis, y = basis_of([(0, 1), (0, 2)]), X[:, 0] * X[:, 1] + X[:, 2] + 0.3 * randn(40)
    features = dense_features(basis, torch.cartesian_prod(*KNOTS))
    steps = features.view(6, -1, basis.size).diff(dim=0).flatten(0, 1)
    bounds = torch.cat([0 * steps[:, 0], torch.full((len(features),), -1.6)])
    posterior = dense_posterior(dense_features(basis, X), dense_rbf(basis, [0.4] * 4), y, 0.1)
    model = fixed_model(X, y, [Increasing(0), Bounded(upper=1.6)], basis, kernel([0.4] * 4), 0.1, solver=solver)
    close(model.coefficients, slsqp_mode(*posterior, torch.cat([steps, -features]), bounds), 1e-5)


@each_basis
@each_shape
@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")
def test_shapes_hold_between_the_knots(basis, shape, solver, tmp_path):
    model = ConstrainedGP(X, Y, shape, basis=basis, solver=solver).eval()
    assert_shape(model, 16 * (solver == "daqp"))
    model.save(tmp_path / "model.pt")
    assert torch.equal(ConstrainedGP.load(tmp_path / "model.pt").predict(X), model.predict(X))
    close(model.freeze()(1.2 * X), model.predict(1.2 * X), 1e-12)
    close(ShapeConstrainedLayer.from_model(model, dtype=torch.float64)(X)[:, 0], model.predict(X), 1e-7)


@each_basis
@each_shape
def test_shapes_hold_in_both_layers(basis, shape):
    head, layer = MAPLayer(basis, shape), ShapeConstrainedLayer(4, 1, shape, basis=basis, dtype=torch.float64)
    layer.weight.data.copy_(randn(*layer.weight.shape))
    assert worst_violation(lambda Q: head(X, Y, Q), shape, unit_cube(4)) < 1e-8
    assert worst_violation(lambda Q: layer(Q)[..., 0], shape, unit_cube(4)) < 1e-8


def test_gradients_through_the_qp_on_a_smooth_basis(solver):
    head = MAPLayer(BASES["smooth tree"], SHAPES["monotone"], solver=solver, noise=0.1)
    parts = [part.clone().requires_grad_() for part in (X[:6], Y[:6], X[6:8])]
    assert torch.autograd.gradcheck(head, parts, atol=1e-5, fast_mode=True)


def test_slopes_are_continuous_at_the_knots_and_past_the_ends():
    model = ConstrainedGP(X, Y, basis=BASES["smooth"], extrapolation="linear").eval()
    Q = X[:1].repeat(2, len(KNOTS[0]), 1)
    Q[..., 0] = KNOTS[0] + tensor([[-1e-8], [1e-8]])
    slopes = torch.autograd.grad(model.predict(Q.requires_grad_()).sum(), Q)[0]
    close(slopes[0], slopes[1], 1e-5)
    line = X[:1].repeat(5, 1)
    line[:, 0] = even(5, 1, 3)
    close(model.predict(line).diff(n=2), 0.0, 1e-10)


@pytest.mark.parametrize(
    ("smooth", "message"), [([1], "has no knots"), (True, "lists the inputs"), ([0], "too uneven")]
)
def test_bad_smooth_inputs_are_named(smooth, message):
    with pytest.raises(InputError, match=message):
        HatBasis({0: [0, 1e-9, 1e-6, 1e-3, 1]}, smooth=smooth)


@pytest.mark.parametrize("dims", [[0], [1, 0], [3, 2, 1, 0]])
def test_sums_over_sorted_rows_are_those_of_the_dense_features(dims):
    knots = [torch.cat([even(2), rand(count, seed=count)]).unique() for count in (6, 3, 1, 2)]
    basis = HatBasis([{dim: knots[dim] for dim in block} for block in ((0, 1), (1, 2), (3,))], smooth=[0, 2, 3])
    X, y, weights = (1.2 * rand(900, 4) - 0.1), randn(900), rand(900, seed=1)
    features, (gram, moment) = dense_features(basis, X), sorted_sums(basis, dims, X, y, weights)
    close(gram, features.mT * weights @ features, 1e-9)
    close(moment, features.mT * weights @ y, 1e-9)

import numpy as np
import pytest
import torch

from tests.helpers import close, dense_features, even, rand, randn
from torchmaxmod import HatBasis
from torchmaxmod.errors import InputError, SizeLimitError

BASES = {
    "line": HatBasis({1: [0, 0.1, 0.75, 1]}),
    "grid": HatBasis({0: [0, 0.3, 1], 2: [0, 0.2, 0.5, 1], 1: [0, 1]}),
    "sum": HatBasis([{0: [0, 0.6, 1], 2: [0, 0.1, 1]}, {1: [0, 0.4, 0.5, 1]}]),
}
each_basis = pytest.mark.parametrize("basis", BASES.values(), ids=BASES)


@each_basis
@pytest.mark.parametrize("count", [1, 9])
def test_features_and_values_match_numpy_interpolation(basis, count):
    X, coefficients = 1.2 * rand(50, 3) - 0.1, randn(count, basis.size)
    close(basis(X), dense_features(basis, X), 1e-14)
    close(basis.evaluate(coefficients, X), coefficients @ dense_features(basis, X).mT, 1e-13)


def test_a_million_knots_are_evaluated_without_a_feature_matrix():
    basis, X = HatBasis({dim: even(100) for dim in range(3)}), rand(20_000, 3)  # Φ would take 160 GB
    coefficients = basis.project(lambda X: X.prod(1))
    close(basis.evaluate(coefficients.expand(5, -1), X), X.prod(1).expand(5, -1), 1e-13)


@each_basis
def test_growth_keeps_the_function_and_the_old_basis(basis):
    size, coefficients, X = basis.size, randn(2, basis.size), rand(100, 4)
    for finer in (basis.insert(1, [0.33, 0.9]), basis.activate(3, [0, 1]), basis.activate(3, [0, 0.5, 1], beside=1)):
        close(finer.evaluate(basis.refine(coefficients, finer), X), basis.evaluate(coefficients, X), 1e-13)
        assert finer.size > size == basis.size


def test_merging_keeps_the_function():
    basis, coefficients, X = BASES["sum"], randn(13), rand(100, 3)
    merged = basis.merge(0, 1)
    assert merged.blocks == ((0, 1, 2),) and merged.size == 36
    close(merged.evaluate(basis.refine(coefficients, merged), X), basis.evaluate(coefficients, X), 1e-13)
    with pytest.raises(InputError, match="must keep all knots"):
        merged.refine(randn(36), basis)


def test_projection_is_exact_for_sums_of_multiaffine_functions():
    def function(X):
        return 3 + X[:, 0] * X[:, 2] + (X[:, 1] - 0.4).abs()

    X = rand(100, 3)
    close(BASES["sum"].evaluate(BASES["sum"].project(function), X), function(X), 1e-13)


@each_basis
def test_distance_matches_gauss_quadrature(basis):
    other = BASES["sum"].insert(0, 0.25)
    first, second = randn(basis.size), randn(other.size, seed=1)
    nodes, weights = np.polynomial.legendre.leggauss(2)  # exact on cells of width 0.05
    points = torch.from_numpy((np.arange(20)[:, None] + (nodes + 1) / 2).ravel() / 20)
    assert weights[0] == pytest.approx(weights[1])
    X = torch.cartesian_prod(points, points, points)
    expected = (basis.evaluate(first, X) - other.evaluate(second, X)).square().mean().sqrt()
    close(basis.distance(first, other, second), expected, 1e-12)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ({0: [0.0]}, "two or more"),
        ({0: [0, 0.5, 0.5, 1]}, "strictly increasing"),
        ({0: [0, float("nan")]}, "finite"),
        ({-1: [0, 1]}, "numbered from 0"),
        ([{0: [0, 1]}, {0: [0, 1]}], "two blocks"),
        ([{0: [0, 1]}, {0: [0, 2], 1: [0, 1]}], "different knots"),
        ([{0: [0, 1], 1: [0, 1]}, {0: [0, 1], 1: [0, 1], 2: [0, 1]}], "share one input only"),
        ([0, 0.5, 1], "takes {input: knots}"),
    ],
)
def test_malformed_bases_are_refused(blocks, message):
    with pytest.raises(InputError, match=message):
        HatBasis(blocks)


def test_a_grid_past_the_limit_is_refused_with_both_sizes():
    with pytest.raises(SizeLimitError, match="1,000,000,000,000.*2,000,000"):
        HatBasis({dim: even(10) for dim in range(12)})

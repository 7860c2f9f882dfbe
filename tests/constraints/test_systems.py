import io
from dataclasses import replace

import pytest
import torch

from tests.helpers import assert_shape, close, even, fit, fixed_model, kernel, rand, randn, tensor, worst_violation
from torchmaxmod import (
    Bounded,
    Concave,
    ConstrainedGP,
    Convex,
    Decreasing,
    HatBasis,
    Increasing,
    Rows,
    ShapeConstrainedLayer,
    ShapeConstraint,
    Slope,
    fit_maxmod,
)
from torchmaxmod.constraints import SHAPES
from torchmaxmod.constraints.shapes import Derivative
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import ConstraintError
from torchmaxmod.models.report import check_constraints

UNEVEN = {0: [0, 0.05, 0.3, 0.45, 0.9, 1], 1: [0, 0.2, 0.25, 1]}
MIXES = [
    [Increasing(0), Decreasing(1)],
    [Convex()],
    [Concave(0), Increasing(0), Bounded(lower=0.0)],
    [Bounded(-0.2, 0.3)],
    [Slope(0, lower=0.3, upper=0.9), Slope(1, upper=-0.1)],
    [Convex(0, on=(0, 0.5)), Concave(0, on=(0.5, None)), Increasing(1, on=(0.1, 0.6))],
]


class Pinned(ShapeConstraint):
    def rows(self, basis):
        return [Rows(basis([[0.25, 0.5]]), lower=7.0, upper=7.0)]


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.ShapeWarning")
@pytest.mark.parametrize("constraints", MIXES, ids=str)
@pytest.mark.parametrize("blocks", [UNEVEN, [{d: t} for d, t in UNEVEN.items()]], ids=["grid", "sum"])
def test_constraints_bind_and_hold_everywhere(constraints, blocks):
    X = rand(30, 2)
    y = torch.sin(9 * X[:, 0]) + torch.cos(7 * X[:, 1])
    free, shaped = (fixed_model(X, y, c, HatBasis(blocks), kernel([0.2, 0.2]), 0.3) for c in ([], constraints))
    assert worst_violation(free.predict, constraints, free.domain) > 1e-3
    assert_shape(shaped, draws=128)


def test_convexity_uses_slopes_on_uneven_knots():
    system = InequalitySystem(HatBasis({0: [0, 0.1, 1]}), [Convex(0)], torch.device("cpu"))
    concave, convex = system.violation(tensor([[0, 1, 2.1], [0, 0.1, 1.5]]))
    assert concave > 1 and convex == 0


def test_check_constraints_names_and_measures_a_violation():
    model = fixed_model(rand(5, 1), rand(5), [Increasing(0), Bounded(upper=9)], HatBasis({0: even(3)}), None, 0.1)
    report = check_constraints(
        replace(model.solution(), mode=replace(model.solution().mode, coefficients=tensor([0, 1, 0.75])))
    )
    assert not report
    assert report.violations == pytest.approx({"Increasing(0)": 0.25, "Bounded(upper=9.0)": 0})


def test_on_puts_knots_at_its_ends():
    model = ConstrainedGP(rand(9, 2), rand(9), [Convex(1, on=(0.3, 0.6))], domain=[[0, 0], [1, 1]])
    assert model.basis.knots[1].tolist() == [0, 0.3, 0.6, 1]


def test_a_constraint_of_ones_own_holds_in_the_users_units():
    X = rand(40, 2)
    model = ConstrainedGP(X, 5 + 3 * X[:, 0] + 2 * X[:, 1] + 0.3 * randn(40), [Pinned(), Increasing()])
    fit_maxmod(model)
    close(model.predict([0.25, 0.5]), 7.0, 1e-8)
    close(model.sample([0.25, 0.5], 64), 7.0, 1e-8)
    assert_shape(model)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [Increasing(0), Decreasing(0)], r"Increasing\(0\) contradicts Decreasing\(0\)"),
        (lambda: [Increasing(), Slope(1, upper=-1)], r"Increasing\(\) contradicts Slope"),
        (lambda: [Bounded(2, 1)], r"Bounded\(lower=2, upper=1\) can never hold"),
        (lambda: [Bounded(lower=2), Bounded(upper=1)], "leave no value"),
        (lambda: [Bounded()], "limits nothing"),
        (lambda: [Bounded(0, 0.1), Slope(0, lower=5)], "Bounded leaves 0.1"),
        (lambda: [Convex(7)], r"Convex\(7\) names input 7"),
        (lambda: [Convex("age")], "unknown column"),
        (lambda: [Convex([0, 1])], "numbered from 0"),
        (lambda: [Convex(0, on=(3, 4))], "lies outside input 0"),
        (lambda: [Increasing], "is not a constraint"),
    ],
)
def test_bad_constraints_are_named_at_construction(make, message):
    with pytest.raises(ConstraintError, match=message):
        ConstrainedGP(rand(9, 5), rand(9), make())


def test_a_new_shape_needs_only_its_class_and_its_registration(monkeypatch):
    class Gentle(Derivative):
        order, limits = 1, (-1.0, 1.0)

    monkeypatch.setitem(SHAPES, "Gentle", Gentle)
    X, cube = rand(60, 2), tensor([[0, 0], [1, 1]])
    model = fit(X, (X[:, 0] - 0.5).abs() + X[:, 1] + 0.02 * randn(60), [Gentle(0)])
    model.save(file := io.BytesIO())
    loaded, layer = ConstrainedGP.load(io.BytesIO(file.getvalue())), ShapeConstrainedLayer(2, 1, [Gentle(0)]).double()
    layer.weight.data = 5 * randn(*layer.weight.shape)
    assert loaded.shape_constraints == (Gentle(0),)
    for function in (loaded.predict, lambda X: loaded.sample(X, 32), lambda X: layer(X)[..., 0]):
        assert worst_violation(function, [Slope(0, lower=-1, upper=1)], cube) < 1e-7

"""Pools, contexts and pins: their shapes, their derivatives and their inverses, under torch's transforms."""

import copy
import warnings

import pytest
import scipy.optimize
import torch
from torch import nn

from tests.helpers import close, even, rand, randn, waits
from tests.layers.examples import CDF, FORMS, inputs, make, random_layer, train, violation
from torchmaxmod import (
    Bounded,
    Complements,
    Concave,
    Convex,
    Decreasing,
    Increasing,
    JointlyConvex,
    ShapeConstrainedLayer,
    Through,
    Unimodal,
)
from torchmaxmod.errors import ConstraintError, InfeasibleError, InputError, MaxModWarning, UnsupportedError

each_form = pytest.mark.parametrize("name", FORMS)
MONOTONE = ["pool", "bounded pool", "grid of CDFs", "pool of CDFs", "CDF for each", "outputs that differ"]


@each_form
@pytest.mark.parametrize("size", [1e-3, 1, 30, 1e3])
def test_no_parameter_and_no_context_breaks_a_shape_in_float32(name, size):
    for seed in range(2):
        layer = make(name, size, seed)
        assert violation(layer, size * randn(2, 3, seed=seed) if layer.context_features else None) < 1e-5


@each_form
def test_zeros_have_the_shape_and_can_learn(name):
    layer, teacher = make(name), make(name, 0.1)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    given = inputs(layer, 128)
    assert violation(layer, randn(1, 3) if layer.context_features else None) < 1e-5
    y = teacher(*given).detach()

    def loss():
        return (layer(*given) - y).square().mean()

    first = loss().item()
    assert train(layer, loss, 60, 0.01) < 0.6 * first


@each_form
def test_derivatives_in_the_inputs_are_exact(name):
    layer = make(name, 0.3, dtype=torch.float64)
    X, *context = inputs(layer, 3)
    assert torch.autograd.gradcheck(lambda X: layer(X, *context), X.requires_grad_(), fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda X: layer(X, *context), X, fast_mode=True)


@pytest.mark.parametrize(
    "name", ["pool", "bounded pool", "ranked pool", "pool of CDFs", "CDF for each", "grid of CDFs"]
)
def test_so_are_those_in_the_parameters_and_the_context(name):
    layer = make(name, 0.3, dtype=torch.float64)
    X, *context = inputs(layer, 3)
    parts = [part.detach().clone().requires_grad_() for part in (layer.weight, *context)]
    assert torch.autograd.gradcheck(
        lambda weight, *context: torch.func.functional_call(layer, {"weight": weight}, (X, *context)),
        parts,
        fast_mode=True,
    )


def test_a_pool_has_its_whole_slope_at_a_knot_and_at_the_ends():
    layer, X = (
        make("pool", dtype=torch.float64, units=1, block_size=1, context_features=1),
        even(5)[:, None].repeat(1, 6),
    )
    nn.init.zeros_(layer.context_weight)
    slopes = torch.autograd.grad(layer(X.requires_grad_(), X.new_zeros(1))[:, 0].sum(), X)[0][:, 0]
    close(slopes, slopes[1], 1e-9)
    assert slopes[0] > 0


@pytest.mark.parametrize("name", ["curve for each", "grid for each", "pool for each"])
def test_a_context_gives_the_parameters_and_broadcasts(name):
    layer = make(name, 0.3, dtype=torch.float64)
    X, context = inputs(layer, 4)
    table = layer(X, context[:, None])
    for row, own in enumerate(context):
        weight = layer.weight + torch.einsum("c,cop->op", own, layer.context_weight) / 3 / 3**0.5
        close(table[row], torch.func.functional_call(layer, {"weight": weight}, (X, 0 * own)), 1e-10)
    close(layer(X, context), table.diagonal().mT, 1e-12)
    assert layer(X[:0], context[:0]).shape == (0, 2)


@each_form
def test_transforms_autocast_and_compilation(name):
    layer = make(name, 0.3)
    given = inputs(layer)
    expected = layer(*given)
    close(torch.func.vmap(layer)(*given), expected, 1e-4)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(layer(*given), expected)
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")(*given)
    close(*(torch.autograd.grad(values.sin().sum(), layer.weight)[0] for values in (compiled, expected)), 1e-4)
    assert waits(lambda: (layer(*given).sum() + layer.penalty(*given[1:])).backward()) == []
    close(layer.freeze()(*given), expected, 1e-4)


@each_form
@pytest.mark.slow
def test_export_and_onnx(name, tmp_path):
    runtime, layer = pytest.importorskip("onnxruntime"), make(name, 0.3).eval()
    batch, given = torch.export.Dim("batch"), inputs(layer, 21)
    program = torch.export.export(layer, inputs(layer), dynamic_shapes=[{0: batch}] * len(given))
    close(program.module()(*given), layer(*given), 1e-5)
    torch.onnx.export(program, f=tmp_path / "layer.onnx", verbose=False)
    session = runtime.InferenceSession(tmp_path / "layer.onnx")
    feed = {own.name: part.numpy() for own, part in zip(session.get_inputs(), given, strict=True)}
    close(session.run(None, feed)[0], layer(*given), 1e-4)


@each_form
def test_refinement_keeps_the_function(name):
    layer = make(name, 0.3, dtype=torch.float64)
    given = inputs(layer, 40)
    if layer.context_features and (layer.basis.smooth or layer.outputs.is_grid):
        with pytest.raises(UnsupportedError, match="would change the function"):
            layer.refine(optimizer=None)
        return
    optimiser = torch.optim.Adam(layer.parameters(), 1e-3)
    train(layer, lambda: layer(*given).square().mean(), 2, optimiser=optimiser)
    before, fresh = layer(*given), make(name, dtype=torch.float64)
    layer.refine(optimizer=optimiser)
    layer.refine(layer.basis.insert(0, 0.3), optimizer=optimiser)
    fresh.load_state_dict(layer.state_dict())
    close(fresh(*given), before, 1e-4)
    assert train(layer, lambda: layer(*given).square().mean(), 5, optimiser=optimiser) < before.square().mean()


@pytest.mark.parametrize("name", MONOTONE)
def test_solve_for_is_the_inverse_and_has_its_gradients(name):
    layer = make(name, 0.05, dtype=torch.float64)
    X, *context = inputs(layer, 3)
    targets = layer(X, *context).detach()
    found = layer.solve_for(0, targets, X.flip(0).index_copy(1, torch.arange(1, X.shape[1]), X[:, 1:]), *context)
    for row, output in ((0, 0), (2, 1)):

        def excess(x, row=row, output=output):
            point = torch.cat([X.new_tensor([x]), X[row, 1:]])
            return (layer(point, *(own[row] for own in context))[output] - targets[row, output]).item()

        assert abs(excess(found[row, output].item())) < 1e-9
    if name != "outputs that differ":  # That one has flat stretches.
        close(found[2, 1], scipy.optimize.brentq(excess, 0, 1, xtol=1e-13), 1e-8)
        parts = [part.clone().requires_grad_() for part in (targets, X, *context)]
        assert torch.autograd.gradcheck(lambda *parts: layer.solve_for(0, *parts), parts, atol=1e-4, fast_mode=True)


def test_solve_for_trains_transforms_and_compiles():
    layer = make("CDF for each", 0.1)
    context, levels = randn(8, 3).float(), rand(8, 1).float()
    expected = layer.solve_for(0, levels, context=context)
    close(layer(expected.mT[..., None], context).diagonal(dim1=0, dim2=2), levels.expand(8, 2), 1e-5)
    close(torch.func.vmap(lambda u, c: layer.solve_for(0, u, context=c))(levels, context), expected, 1e-5)
    close(layer.solve_for(0, torch.tensor([[0.0], [1.0]]), context=context[0]), [[0, 0], [1, 1]], 1e-5)
    torch.compiler.reset()
    compiled = torch.compile(layer.solve_for, fullgraph=True, backend="eager")(0, levels, context=context)
    close(compiled, expected, 1e-6)
    assert train(layer, lambda: (layer.solve_for(0, 0.5, context=context) - 0.8).abs().mean(), 80) < 0.05


def test_a_target_out_of_reach_is_infinite_and_spoils_no_gradient():
    layer = ShapeConstrainedLayer(1, 2, [[Increasing(0)], [Decreasing(0)]])
    found = layer.solve_for(0, torch.tensor([[-9.0], [0.0], [9.0]]))
    assert found[[0, 2]].tolist() == [[-torch.inf, torch.inf], [torch.inf, -torch.inf]]
    assert make("bounded pool").solve_for(0, 0.1, torch.full((6,), torch.nan)).isnan().all()
    assert layer.solve_for(0, torch.nan).isnan().all()
    found[1].sum().backward()
    assert layer.weight.grad.isfinite().all() and layer.weight.grad.any()


def test_joint_convexity_in_many_inputs_is_learnt():
    X = rand(1500, 10).float()
    y = (X @ randn(10, 3).float()).logsumexp(1, keepdim=True)
    layer = ShapeConstrainedLayer(10, 1, [JointlyConvex()])
    assert train(layer, lambda: (layer(X) - y).square().mean(), 300) < 0.004 * y.var()


@pytest.mark.parametrize("shape", [[Unimodal(0)], [Convex(0), Concave(1)], [Convex(0), Bounded(0, 1)]], ids=str)
def test_a_shape_that_no_pool_keeps_is_never_lost_in_silence(shape):
    with pytest.warns(MaxModWarning, match="do not interact"):
        layer = ShapeConstrainedLayer(6, 1, shape)
    assert layer.units == ShapeConstrainedLayer(6, 1, shape, units=1).units == 1 and violation(layer) < 1e-5
    with pytest.raises(UnsupportedError, match="cannot keep"):
        ShapeConstrainedLayer(6, 1, shape, units=4)


def test_a_face_beside_other_shapes_takes_the_qp():
    layer = ShapeConstrainedLayer(2, 1, [Through({0: 0.5}, 1), Convex(1)], num_knots=4, dtype=torch.float64)
    layer.weight.data.copy_(randn(1, 16))
    assert violation(layer) < 1e-9
    with pytest.raises(UnsupportedError, match="QP"):
        torch.func.vmap(layer)(rand(3, 2))
    with pytest.raises(UnsupportedError, match="QP"):
        states, X = torch.func.stack_module_state([layer, layer]), rand(3, 2)
        torch.func.vmap(lambda *state: torch.func.functional_call(layer, state, X))(*states)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: ShapeConstrainedLayer(2, 1, [Complements(0, 1)], context_features=2), UnsupportedError, "Complements"),
        (lambda: ShapeConstrainedLayer(1, 1, context_features=2, solver="daqp"), UnsupportedError, "no QP"),
        (lambda: ShapeConstrainedLayer(4, 1, units=4, block_size=2), UnsupportedError, "share a grid"),
        (lambda: ShapeConstrainedLayer(3, 1, CDF, block_size=1), ConstraintError, "face"),
        (lambda: ShapeConstrainedLayer(2, 1, [Through({"t": 0}, 0)]), ConstraintError, "numbered"),
        (lambda: ShapeConstrainedLayer(2, 3, [[Increasing()], []]), InputError, "2 entries for 3"),
        (lambda: ShapeConstrainedLayer(2, 1, output_range=(3, 3)), InputError, "low < high"),
        (lambda: make("grid for each")(rand(4, 2)), InputError, r"context must be .* x 3, not None"),
        (lambda: make("grid for each")(rand(4, 2), rand(4, 2)), InputError, r"context must be .* x 3"),
        (lambda: make("grid for each")(rand(4, 2), rand(5, 3)), InputError, "do not broadcast"),
        (lambda: make("pool")(rand(4, 6), rand(4, 3)), InputError, "takes no context"),
        (lambda: make("pool").solve_for(5, 0.0, rand(4, 6)), InputError, "Increasing or Decreasing"),
        (lambda: make("pool").solve_for(0, 0.0), InputError, "pass at="),
        (lambda: make("pool").solve_for(0, rand(4), rand(4, 6)), InputError, "target must be"),
        (lambda: make("pool").coefficients, UnsupportedError, "units=1"),
    ],
)
def test_refusals_name_their_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


def test_a_refused_state_dict_changes_nothing():
    layer = make("pool", 1)
    before = copy.deepcopy(layer)
    with pytest.raises(InputError, match="outputs"):
        layer.load_state_dict(ShapeConstrainedLayer(6, 3).state_dict())
    with pytest.raises(RuntimeError, match="context_weight"):
        layer.load_state_dict(make("pool", num_knots=3, context_features=2).state_dict())
    assert torch.equal(layer(*inputs(layer)), before(*inputs(layer)))


def test_random_shapes_and_options_hold_in_closed_form_or_are_refused():
    tried = 0
    for seed in range(150):
        try:
            with warnings.catch_warnings(action="ignore", category=MaxModWarning):
                layer, context = random_layer(seed)
        except (ConstraintError, InfeasibleError, UnsupportedError):
            continue
        if not layer.outputs.solves:
            tried += 1
            assert violation(layer, context) < 2e-5, seed
    assert tried > 70


def test_a_domain_may_name_each_input():
    layer = ShapeConstrainedLayer(3, 1, domain={0: (18, 90), 2: (-5, 5)})
    assert [knots[[0, -1]].tolist() for knots in layer.basis.knots.values()] == [[18, 90], [0, 1], [-5, 5]]
    with pytest.raises(InputError, match="names input 3"):
        ShapeConstrainedLayer(3, 1, domain={3: (0, 1)})


def test_joint_convexity_takes_a_pool_where_its_qp_would_be_huge():
    assert [ShapeConstrainedLayer(count, 1, [JointlyConvex()]).units for count in (2, 3, 4)] == [1, 1, 16]
    with pytest.raises(UnsupportedError, match="76,832 inequalities"):
        ShapeConstrainedLayer(4, 1, [JointlyConvex()], block_size=4)


@pytest.mark.parametrize("seed", [188, 305, 439])
def test_the_qp_takes_huge_parameters(seed):
    layer, _ = random_layer(seed)
    assert layer.outputs.solves and layer.weight.abs().max() > 1e3 and violation(layer) < 2e-5


@pytest.mark.slow
def test_a_large_qp_is_finished_by_an_active_set_where_rounding_stalls_it():
    layer, _ = random_layer(2094)
    assert layer.outputs.solves and layer.basis.size > 1000 and violation(layer) < 2e-5

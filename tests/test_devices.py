"""With "meta" as the default device, any tensor made without its inputs' device breaks the computation."""

import dataclasses

import pytest
import torch

from tests.helpers import close, even, rand, randn, waits
from tests.layers.examples import FORMS, inputs, make, train
from tests.problems import plain_basis
from torchmaxmod import (
    Bounded,
    Concave,
    ConstrainedGP,
    DeepKernelGP,
    HatBasis,
    Increasing,
    MAPLayer,
    ShapeConstrainedLayer,
    Through,
    fit_maxmod,
)
from torchmaxmod.fitting import host
from torchmaxmod.qp import active_set
from torchmaxmod.qp import solve as interface

X, Q = rand(30, 3), rand(4, 3, seed=1)
Y = X[:, 0].sqrt() * X[:, 1] + X[:, 2].clamp_max(0.5) + 0.05 * randn(30)
SHAPE = [Increasing(), Concave(0), Bounded(upper=1.4)]
BASIS = HatBasis([{0: even(4), 1: even(3)}, {2: even(4)}])


def with_a_foreign_default(run, device):
    expected = run(X, Y, Q)
    moved = [t.to(device) for t in (X, Y, Q)]
    with torch.device("meta"):
        actual = run(*moved)
    for first, second in zip(actual, expected, strict=True):
        assert first.device == moved[0].device
        close(first, second, 1e-9 if device.type == "cpu" else 0.05)  # other devices draw other numbers


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.slow
def test_the_model_follows_its_data(device, solver, exact, tmp_path):
    def run(X, Y, Q):
        Y = X.sqrt().sum(1) / 3 if exact else Y
        model = ConstrainedGP(X, Y, SHAPE, solver=solver, train_Yvar=0.0 if exact else None)
        fit_maxmod(model, max_knots=100)
        model.summary(), model.save(tmp_path / "model.pt")
        loaded = ConstrainedGP.load(tmp_path / "model.pt", device=X.device)
        return loaded.predict(Q), model.posterior(Q, True, num_samples=128).quantile(0.9), model.freeze()(Q)

    with_a_foreign_default(run, device)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_layer_follows_its_parameters(device, name):
    X, *context = inputs(make(name, dtype=torch.float64), 64)

    def run(like, *_):
        layer = ShapeConstrainedLayer(FORMS[name][0], 2, FORMS[name][1], **FORMS[name][2], device=like.device).double()
        given, optimiser = [part.to(like) for part in (X, *context)], torch.optim.SGD(layer.parameters(), 0.01)
        if not layer.context_features:
            layer.refine(optimizer=optimiser)
        train(layer, lambda: layer(*given).sin().mean() + 1e-6 * layer.penalty(*given[1:]), 2, optimiser=optimiser)
        layer.load_state_dict(layer.state_dict())
        is_monotone = name in ("pool", "CDF for each", "grid of CDFs")
        return [
            layer(*given),
            layer.freeze()(*given),
            *([layer.solve_for(0, 0.4, *given).tanh()] if is_monotone else []),
        ]

    with_a_foreign_default(run, device)


def test_the_layers_follow_their_parameters(device, solver):
    def run(X, Y, Q):
        head, y = MAPLayer(BASIS, SHAPE, solver=solver).to(X.device), Y.expand(2, -1).clone().requires_grad_()
        results = [torch.autograd.grad(head(X, y, Q).sum(), y)[0]]
        for shape, route in ((SHAPE, solver), (SHAPE[::2], "auto")):
            layer = ShapeConstrainedLayer(3, 2, shape, block_size=2, solver=route, device=X.device, dtype=X.dtype)
            layer.weight.data.copy_(Y.repeat(2, 1))
            layer.refine(optimizer=None)
            results += [layer(Q), torch.autograd.grad(layer(Q).sum() + 1e-6 * layer.penalty(), layer.weight)[0]]
        return results

    with_a_foreign_default(run, device)


def test_with_qpth_likelihood_map_and_sampler_never_leave_torch(device, monkeypatch):
    pytest.importorskip("qpth")
    model = ConstrainedGP(X.to(device), Y, SHAPE, basis=BASIS, solver="qpth")
    monkeypatch.setattr(torch.Tensor, "numpy", None)
    monkeypatch.setattr(active_set, "daqp", None)
    assert model.likelihood(model(X)).log_prob(Y).isfinite() and model.sample(Q, 64).max() <= 1.4
    assert interface.pick_solver("auto", torch.device("cuda")) == "qpth"


def test_casting_a_model_keeps_its_precision():
    model = ConstrainedGP(X + 1.7e9, Y, [Increasing()], basis=HatBasis({0: even(4) + 1.7e9})).eval()
    before = model.predict(Q + 1.7e9)
    assert torch.equal(model.to(torch.float32).half().predict(Q + 1.7e9), before)


def test_results_kept_under_inference_mode_serve_gradients_later():
    model = ConstrainedGP(X, Y, SHAPE, basis=BASIS.insert(0, 0.5)).eval()
    with torch.inference_mode():
        model.predict(Q), model.sample(Q, 32)
    points = Q.clone().requires_grad_()
    assert (torch.autograd.grad(model.predict(points).sum() + model.sample(points, 32).sum(), points)[0] >= -1e-9).all()


def test_a_likelihood_in_inference_mode_leaves_training_possible():
    model = ConstrainedGP(X[:10], Y[:10], SHAPE, basis=BASIS)
    with torch.inference_mode():
        model.hyperparameters.log_marginal_likelihood(model.problem, model.basis)
    model.hyperparameters.log_marginal_likelihood(model.problem, model.basis).backward()
    assert model.covar_module.raw_length.grad.abs().max() > 0


def test_fitting_leaves_global_state_alone():
    state = torch.get_rng_state()
    fit_maxmod(ConstrainedGP(X, Y, SHAPE)), ShapeConstrainedLayer(3, 1, SHAPE)
    assert torch.equal(state, torch.get_rng_state()) and torch.is_grad_enabled() and torch.get_num_threads() == 1


class Remote(torch.Tensor):
    """Stands for a tensor on an accelerator. So does all that is computed from it, until that is copied to the CPU."""

    waits = 0
    READS = {"item", "tolist", "numpy", "equal", "nonzero", "unique", "__bool__", "__float__", "__int__", "__index__"}

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        name, result = getattr(function, "__name__", ""), super().__torch_function__(function, types, args, kwargs)
        leaves = name == "cpu" or (name == "to" and isinstance(args[-1], str))
        is_masked = name == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool
        cls.waits += leaves or is_masked or name in cls.READS
        return result.as_subclass(torch.Tensor) if leaves else result


@pytest.mark.parametrize("family", ["gaussian", "auto"])
@pytest.mark.slow
def test_a_small_fit_and_its_first_prediction_seldom_wait_for_an_accelerator(monkeypatch, family):
    X = rand(300, 4)
    y = 3 + (4 * X[:, 0] - 2).tanh() * (1 + X[:, 3]) + (5 * X[:, 1:3]).sin().sum(1) + 0.2 * X[:, 1] * randn(300)
    plain, model = (ConstrainedGP(X, y, [Increasing(0)], family=family) for _ in range(2))
    assert len(waits(lambda: fit_maxmod(plain))) > 1000
    model.state = dataclasses.replace(model.state, problem=model.problem.map(lambda part: part.as_subclass(Remote)))
    monkeypatch.setattr(host, "is_accelerator", lambda device: True)
    monkeypatch.setattr(Remote, "waits", 0)
    fit_maxmod(model)
    model.state = dataclasses.replace(
        model.state, problem=model.problem.map(lambda part: part.as_subclass(torch.Tensor))
    )
    solving = len(waits(lambda: model.predict(X)))
    assert 0 < Remote.waits + solving <= 200
    close(model.predict(X), plain.predict(X), 1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.ShapeWarning")
def test_fibres_curves_and_deep_kernels_follow_their_data(device, tmp_path):
    basis, t = plain_basis(X), even(12)

    def run(X, Y, Q):
        mapped = ConstrainedGP(X, Y, [Increasing(0), Concave(0), Through({0: 0.0}, 0.0)], basis=basis).eval()
        curves = ConstrainedGP(X, (t.to(X) * X.sum(1, keepdim=True)).tanh(), [Increasing("t")], output_axis=("t", t))
        fit_maxmod(curves)
        curves.add_data(Q[:1], (t.to(X) * Q[:1].sum()).tanh()[None])
        curves.save(tmp_path / "curves.pt")
        loaded, deep = (
            ConstrainedGP.load(tmp_path / "curves.pt", device=X.device),
            DeepKernelGP(torch.nn.Sigmoid(), X, Y),
        )
        results = [deep(X, Y), deep.finish(X, Y).predict(Q), mapped.predict(2 * Q), mapped.freeze()(2 * Q)]
        return (
            *results,
            loaded.predict(2 * Q),
            loaded.freeze([0.5], True, num_samples=8)(Q),
            loaded.leave_one_out().intervals,
        )

    with_a_foreign_default(run, device)

"""MaxMod on a layer."""

import copy
import gc
import io
import pickle

import pytest
import torch

from benchmarks import layer_growth
from tests.helpers import close, rand, randn, waits
from tests.layers.examples import inputs, make, train, violation
from torchmaxmod import Increasing, MaxMod, ShapeConstrainedLayer
from torchmaxmod.errors import InputError, UnsupportedError

X = rand(1000, 4).float()


def growing(layer=None, **options):
    layer = layer or ShapeConstrainedLayer(4, 1, [Increasing(0)], num_knots=2, block_size=1)
    optimiser = torch.optim.Adam(layer.parameters(), 0.02)
    return layer, optimiser, MaxMod(layer, optimizer=optimiser, **options)


def fit(layer, optimiser, y, steps=150):
    return train(layer, lambda: (layer(X)[:, 0] - y).square().mean(), steps, optimiser=optimiser)


@pytest.mark.parametrize("name", layer_growth.FUNCTIONS)
@pytest.mark.slow
def test_a_grown_layer_errs_half_as_much_as_an_even_one(name):
    with torch.random.fork_rng():
        _, grown, even = layer_growth.compare(name, 0)
    assert grown < even / 2


def test_the_first_knot_is_at_the_kink_and_the_function_stays():
    layer, optimiser, grower = growing()
    fit(layer, optimiser, 2 * (X[:, 0] - 0.7).relu() + X[:, 1])
    before = layer(X)
    [move, *_] = grower.step().moves
    assert (move.kind, move.dim) == ("insert", 0) and min(abs(knot - 0.7) for knot in move.knots) < 0.03
    close(layer(X), before, 1e-5)
    assert optimiser.state[layer.weight]["step"] == 150 and "insert" in str(grower.history)


@pytest.mark.parametrize(("structure", "blocks"), [("auto", ((0,), (1, 3), (2,))), ("additive", tuple(zip(range(4))))])
def test_an_interaction_is_found_unless_it_is_ruled_out(structure, blocks):
    layer, optimiser, grower = growing(structure=structure)
    fit(layer, optimiser, X[:, 0] + (X[:, 1] - 0.5) * (X[:, 3] - 0.5) + 0.05 * randn(1000).float())
    grower.step()
    assert layer.basis.blocks == blocks


def test_noise_seldom_earns_a_knot():
    grew = 0
    for seed in range(8):
        layer, optimiser, grower = growing()
        fit(layer, optimiser, X[:, 0] + 0.3 * randn(1000, seed=seed).float(), 60)
        grew += grower.step() is not None
    assert grew <= 1


def test_any_loss_will_do_and_the_budgets_hold():
    layer, optimiser, grower = growing(max_knots=11, max_steps=3)
    labels = (rand(1000, seed=1) < torch.sigmoid(6 * (X[:, 2] - 0.5).abs() - 1.5)).float()
    for _ in range(4):
        train(layer, lambda: torch.binary_cross_entropy_with_logits(layer(X)[:, 0], labels).mean(), 60, 0, optimiser)
        grower.step()
    assert 8 < layer.basis.size <= 11 and len(grower.history) <= 3 and len(layer.basis.knots[2]) > 2


@pytest.mark.parametrize("name", ["bounded pool", "cubic pool", "curve for each", "pool for each", "grid of CDFs"])
@pytest.mark.slow
def test_other_forms_grow_and_keep_their_shape(name):
    layer, optimiser, grower = growing(make(name, num_knots=4))
    given = inputs(layer, 500)
    x = given[0][:, :1]
    y = (3 - 20 * x).relu() if name == "curve for each" else torch.sigmoid(30 * x - 15)
    losses = []
    for _ in range(4):
        losses.append(train(layer, lambda: (layer(*given) - y).square().mean(), 120, optimiser=optimiser))
        grower.step()
    assert losses[-1] < losses[0] / 3 and violation(layer, given[1][:2] if given[1:] else None) < 1e-5


def test_a_checkpoint_resumes_to_the_same_layer():
    y, (layer, optimiser, grower) = torch.sin(9 * X[:, 1]) + X[:, 0] * X[:, 2], growing()
    fit(layer, optimiser, y, 40), grower.step(), fit(layer, optimiser, y, 3)
    torch.save([each.state_dict() for each in (grower, layer, optimiser)], file := io.BytesIO())
    second, second_optimiser, second_grower = growing()
    states = torch.load(io.BytesIO(file.getvalue()))
    second_grower.load_state_dict(states[0])
    assert second.basis == layer.basis  # So a checkpoint that loads in place finds tensors of its size.
    second.load_state_dict(states[1]), second_optimiser.load_state_dict(states[2])
    for own, own_optimiser, own_grower in ((layer, optimiser, grower), (second, second_optimiser, second_grower)):
        own_grower.step(), fit(own, own_optimiser, y, 5)
    assert torch.equal(second(X), layer(X)) and str(second_grower.history) == str(grower.history)


def test_it_watches_without_waiting_and_only_the_layer_itself():
    layer, optimiser, grower = growing()
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        other(X).sum().backward()
    points = X.clone().requires_grad_()
    torch.autograd.grad(layer(points).sum(), points, create_graph=True)
    with pytest.raises(InputError, match="no backward pass"):
        grower.step()
    assert waits(lambda: layer(X).square().mean().backward()) == []
    del grower
    gc.collect()
    assert not layer._forward_hooks


def test_it_sees_a_compiled_layer():
    layer, optimiser, grower = growing()
    torch.compiler.reset()
    compiled = torch.compile(layer, backend="aot_eager")
    train(layer, lambda: (compiled(X)[:, 0] - (X[:, 1] - 0.5).abs()).square().mean(), 30, optimiser=optimiser)
    assert grower.step()
    close(compiled(X), layer(X), 1e-6)


def test_refusals():
    layer, optimiser, _ = growing()
    with pytest.raises(InputError, match="pass its optimiser"):
        MaxMod(layer)
    with pytest.raises(UnsupportedError, match="no tol"):
        MaxMod(layer, optimizer=optimiser, tol=1e-3)
    with pytest.raises(InputError, match="already has 8 knots"):
        MaxMod(layer, optimizer=optimiser, max_knots=4)
    with pytest.raises(UnsupportedError, match="would change the function"):
        growing(make("grid for each"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["pool", "CDF for each", "curve for each"])
def test_under_lightning(name, tmp_path):
    lightning = pytest.importorskip("lightning")

    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer, self.grower = make(name), None

        def configure_optimizers(self):
            optimiser = torch.optim.Adam(self.parameters(), 0.02)
            self.grower = None if self.layer.basis.smooth else MaxMod(self.layer, optimizer=optimiser)
            return optimiser

        def training_step(self, batch, _):
            x = batch[0][:, :1]
            return (self.layer(*batch) - ((1 - 9 * x).relu() if name == "curve for each" else x**6)).square().mean()

        def on_train_epoch_end(self):
            if self.grower and self.current_epoch % 3 == 2:
                self.grower.step()

    task = Task()
    given = inputs(task.layer, 512)
    first, size = task.training_step(given, 0), task.layer.basis.size
    options = {"accelerator": "cpu", "precision": "bf16-mixed", "logger": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_epochs=8, default_root_dir=tmp_path, **options)
    trainer.fit(task, torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*given), 32))
    loaded = Task.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert loaded.training_step(given, 0) == task.training_step(given, 0) < first / 5
    assert (loaded.layer.basis.size > size) == bool(task.grower)

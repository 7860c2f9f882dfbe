"""The layers under tools of torch that copy, empty, recompute or average a module."""

import copy

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel
from torch.utils.checkpoint import checkpoint

from tests.helpers import close, even, rand
from tests.layers.examples import train
from torchmaxmod import DeepKernelGP, HatBasis, Increasing, MAPLayer, MaxMod, ShapeConstrainedLayer
from torchmaxmod.errors import InputError

X = rand(64, 2).float()
Y = torch.atan(5 * X.prod(1, keepdim=True))
grid_and_pool = pytest.mark.parametrize("units", [1, 4])


def make(**options):
    return ShapeConstrainedLayer(2, 1, [Increasing(0)], **options)


def trained(layer, optimiser, steps):
    return train(layer, lambda: (layer(X) - Y).square().mean(), steps, optimiser=optimiser)


def test_a_layer_that_grows_in_a_validation_hook_goes_on_training():
    optimiser = torch.optim.Adam((layer := make()).parameters(), 0.02)
    trained(layer, optimiser, 3)
    with torch.inference_mode():
        layer.refine(optimizer=optimiser)
    before = layer(X).detach()
    trained(layer, optimiser, 20)
    assert (layer(X) - Y).norm() < (before - Y).norm()


@grid_and_pool
def test_the_first_step_may_be_checkpointed(units):
    network = nn.Sequential(nn.Linear(2, 2), nn.Sigmoid(), make(units=units))
    checkpoint(network, X, use_reentrant=False).sum().backward()
    close(network[0].weight.grad, torch.autograd.grad(network(X).sum(), network[0].weight)[0], 1e-6)


@grid_and_pool
@pytest.mark.parametrize("device", ["meta", "cpu"])
@pytest.mark.parametrize("recurse", [True, False])
def test_an_emptied_layer_is_made_again_by_reset_parameters(units, device, recurse):
    layer = make(units=units, device=device)
    for module in [layer] if recurse else layer.modules():
        module.to_empty(device="cpu", recurse=recurse)
        for buffer in module.buffers(recurse) if device == "cpu" or module is not layer else ():
            buffer.fill_(torch.nan)  # Empty memory often holds the old values.
        if hasattr(module, "reset_parameters"):
            module.reset_parameters()
    close(layer(X), make(units=units)(X), 0)


def test_a_frozen_copy_of_a_compiled_layer_stays_as_it_was():
    (layer := make(units=4)).compile(backend="eager")
    frozen, before = layer.freeze(), make(units=4)(X)
    nn.init.ones_(layer.weight)
    close(frozen(X), before, 1e-6)


@pytest.mark.parametrize(("name", "rate"), [("Adadelta", 1.0), ("Adamax", 0.02), ("Rprop", 0.01)])
def test_growth_of_a_cubic_grid_does_not_throw_an_optimiser_off(name, rate):
    optimiser = getattr(torch.optim, name)((layer := make(smooth=True)).parameters(), rate)
    trained(layer, optimiser, 200)
    layer.refine(optimizer=optimiser)
    state = optimiser.state[layer.weight]
    assert all(state[size].min() > 0 for size in state.keys() & {"acc_delta", "exp_inf", "step_size"})
    trained(layer, optimiser, 3)
    assert (layer(X) - Y).square().mean() < 0.1 * Y.var()


def test_maxmod_ignores_passes_for_slopes_and_sees_through_changes_in_place():
    grower = MaxMod(layer := make(), optimizer=torch.optim.Adam(layer.parameters()))
    torch.autograd.grad(layer(points := X.clone().requires_grad_()).sum(), points)
    slopes = torch.autograd.functional.jacobian(layer, X[:3], vectorize=True)
    with torch.no_grad():
        close(torch.func.jacrev(layer)(X[:3]), slopes, 1e-6)
    with pytest.raises(InputError, match="no backward pass"):
        grower.step()
    layer(X.view(8, 8, 2)).add_(1).square().mean().backward()
    close(grower._grower.rows[1], 2 * (layer(X) + 1), 1e-5)


def test_of_two_clones_only_the_one_that_grows_takes_its_average_along():
    network = nn.ModuleList([first := make(), copy.deepcopy(first)])
    for network, average in ((network, average := AveragedModel(network)), copy.deepcopy((network, average))):  # noqa: B020
        for layer in (*network, network[0]):
            layer.refine(optimizer=None)
            assert [own.basis.size for own in average.module] == [own.basis.size for own in network]


def test_the_gp_modules_take_an_average_of_their_buffers():
    y, head = Y[:, 0], MAPLayer(HatBasis({0: even(5), 1: even(2)}), [Increasing(0)])
    for module, given in ((head, (X, y, X)), (DeepKernelGP(nn.Sigmoid(), X, y, [Increasing(0)]), (X, y))):
        average = AveragedModel(module, use_buffers=True)
        for _ in range(3):
            average.update_parameters(module)
        close(average(*given), module(*given), 1e-6)


def test_a_deep_kernel_keeps_its_own_copy_of_a_batch():
    model = DeepKernelGP(nn.Identity(), X, Y[:, 0])
    model(*(batch := (X.double(), Y[:, 0].double())))
    torch._foreach_zero_(batch)
    close(model.watched[0][0], X, 0), close(model.watched[0][1], Y[:, 0], 0)

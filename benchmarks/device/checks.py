"""Each check does one job on a device, and returns what must agree with the CPU's run of the same job."""

import contextlib
import copy
import functools
import io
import runpy
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
from torch import nn

from benchmarks.common import train_step
from benchmarks.device.waits import waits
from torchmaxmod import (
    Bounded,
    Concave,
    ConstrainedGP,
    Convex,
    Decreasing,
    HatBasis,
    Increasing,
    MAPLayer,
    MaxMod,
    ShapeConstrainedLayer,
    Unimodal,
    fit_maxmod,
)
from torchmaxmod.common import settings

SCRIPT = Path(__file__).parents[2] / "tutorials" / "deep_kernel.py"
# Tolerances, for values whose sd is about 1.
ROUNDING = 1e-6
TRAINED = 1e-2  # Steps in float32 magnify its rounding.
SEARCHED = 0.1  # Rounding can lead a search to other knots, and devices draw other random numbers.

# The number of inputs, the constraints, which all rise along input 0, and the options.
LAYERS = {
    "grid": (3, [Increasing(0, 1), Bounded(lower=-3)], {}),
    "cubic grid": (2, [Increasing(0), Concave(0), Convex(1)], {"smooth": True}),
    "pool": (8, [Increasing(0, 1, 2), Decreasing(3)], {}),
    "context": (1, [Increasing(0)], {"context_features": 4}),
    "QP": (2, [Increasing(0), Unimodal(1)], {}),
}


class Result(NamedTuple):
    values: torch.Tensor
    tolerance: float


def require(condition, message):
    if not condition:
        raise AssertionError(message)


def require_rise(values, what, rounding=1e-8):
    require(values.diff().min() >= -rounding, f"{what} falls along an input that must rise.")


def rows(count, inputs, device, seed=0, noise=0.1):
    """The same on every device. The function rises along input 0."""
    generator = torch.Generator().manual_seed(seed)
    X = torch.rand(count, inputs, generator=generator, dtype=torch.float64)
    y = (4 * X[:, 0] - 2).tanh() * (1 + X[:, -1]) + (5 * X[:, 1:3]).sin().sum(1)
    return X.to(device), (y + noise * torch.randn(count, generator=generator, dtype=X.dtype)).to(device)


def line(inputs, device, count=50):
    """Points along input 0, which go a little past the unit cube."""
    points = torch.full((count, inputs), 0.5, dtype=torch.float64)
    points[:, 0] = torch.linspace(-0.05, 1.05, count)
    return points.to(device)


def layers(device):
    """Every form trains, grows, keeps its shape, and is frozen."""
    for name, (inputs, constraints, options) in LAYERS.items():
        layer = ShapeConstrainedLayer(inputs, 1, constraints, **options).to(device)
        X, y = (part.float() for part in rows(256, inputs, device))
        context = [rows(256, 4, device, 1)[0].float()] * (name == "context")
        optimiser = torch.optim.SGD(layer.parameters(), 0.1, momentum=0.5)
        grower = MaxMod(layer, optimizer=optimiser, max_knots=2 * layer.basis.size)
        step = functools.partial(train_step, layer, optimiser, y, X, *context)
        for _ in range(10):
            step()
        found = waits(step)
        require(name == "QP" or not found, f"A step of the {name} layer waits for the device: {found}.")
        given = [line(inputs, device).float(), *(part[:1] for part in context)]
        before = layer(*given)[:, 0].detach()
        yield name, Result(before, TRAINED)
        yield f"{name}, frozen", Result(layer.freeze()(*given)[:, 0], TRAINED)
        grower.step()
        require((layer(*given)[:, 0] - before).abs().max() < TRAINED, f"Growth has changed the {name} layer.")
        step()
        with torch.autocast(device.type, torch.bfloat16):
            require_rise(layer(*given)[:, 0], f"The {name} layer", 1e-4)


def deep_kernel_script(device):
    """The tutorial, stopped once and resumed from its checkpoint."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        for epochs in (1, 2):
            with mock.patch.object(sys, "argv", [str(SCRIPT), f"--device={device}", f"--epochs={epochs}"]):
                script = runpy.run_path(str(SCRIPT))
    require(script["first_epoch"] == 1, "The script did not resume.")
    yield "error", Result(script["error"], SEARCHED)
    yield "coverage", Result(script["inside"].float().mean(), SEARCHED)


def map_problems(count, device):
    """A layer, and a batch of noisy sets of 40 rows with 16 queries each."""
    knots = torch.linspace(0, 1, 6)
    layer = MAPLayer(
        HatBasis({0: knots, 1: knots[::5]}), [Increasing(0)], solver="auto" if device.type == "cpu" else "qpth"
    )
    X, y = rows(count * 56, 2, device, noise=0.5)
    X, y = X.view(count, 56, 2), y.view(count, 56)
    return layer.to(device), X[:, :40], y[:, :40].clone().requires_grad_(), X[:, 40:]


def map_layer(device):
    """With qpth on the device, and DAQP on the CPU."""
    layer, X, y, queries = map_problems(16, device)
    values = layer(X, y, queries)
    values.square().sum().backward()
    yield "values", Result(values.detach(), ROUNDING)
    yield "gradient", Result(y.grad, 100 * ROUNDING)


def fitted(count, device, family="gaussian", **options):
    X, y = rows(count, 4, device)
    y = (5 * (y / 2).exp()).round() if family == "poisson" else y
    fit_maxmod(model := ConstrainedGP(X, y, [Increasing(0)], family=family), progress=False, **options)
    return model


def fits(device):
    """Few rows are searched on the host, and many on the device."""
    for count, family in ((300, "gaussian"), (300, "poisson"), (settings.SEARCH_ROWS + 1000, "gaussian")):
        model = fitted(count, device, family, max_knots=100)
        require_rise(values := model.predict(line(4, device)), "The fit")
        require(values.device == device, f"A prediction is on {values.device}.")
        yield f"{count:,} rows, {family}", Result(values.log() if family == "poisson" else values, SEARCHED)
        yield f"{count:,} rows left out, {family}", Result(torch.tensor(model.leave_one_out().coverage), SEARCHED)


def draws(device):
    """By both samplers."""
    model, points = fitted(200, device, max_knots=60), line(4, device)
    for method in ("auto", "truncated"):
        require_rise(model.sample(points, 512, method=method), f"A draw by method={method!r}")
        for noise in (False, True):
            band = model.posterior(points[5:-5], noise, num_samples=512, method=method).quantile([0.05, 0.95])
            yield f"{method} bands" + " with noise" * noise, Result(band, SEARCHED)


def botorch_iteration(device):
    """On a grid and along fibres: a fit, qLogNEI's best point, and a fantasy there."""
    from botorch.acquisition import qLogNoisyExpectedImprovement
    from botorch.optim import optimize_acqf
    from botorch.sampling import SobolQMCNormalSampler

    from benchmarks import common
    from torchmaxmod.botorch import MaxModGP

    for inputs, shape in ((2, [Concave()]), (4, [Increasing(0)])):
        X, _ = rows(30, inputs, device)
        Y = X[:, :1].sqrt() - 2 * (X[:, 1:] - 0.4).square().sum(1, keepdim=True) + 0.02 * (1000 * X[:, :1]).sin()
        model, bounds = common.fitted(MaxModGP(X, Y, shape)), torch.stack([0 * X[0], 0 * X[0] + 1])
        acquisition = qLogNoisyExpectedImprovement(model, X)
        best = optimize_acqf(acquisition, bounds, q=1, num_restarts=3, raw_samples=64)[0]
        require(best.device == device, f"The candidate is on {best.device}.")
        fantasy = model.fantasize(best, SobolQMCNormalSampler(torch.Size([8])))
        yield f"{shape}, mean", Result(model.posterior(X).mean, SEARCHED)
        yield f"{shape}, mean at the candidate", Result(fantasy.posterior(best).mean.mean(), SEARCHED)


def saving(device):
    """A model's file and a layer's state dict go from the device to the CPU, and back."""
    model, points, cpu = fitted(200, device), line(4, device), torch.device("cpu")
    expected = model.predict(points).cpu()
    for target in (cpu, device):
        model.save(file := io.BytesIO())
        file.seek(0)
        model = ConstrainedGP.load(file, device=target)
        moved = model.predict(points.to(target))
        require((moved.cpu() - expected).abs().max() < ROUNDING, f"A model that is loaded on {target} has changed.")
    yield "model", Result(moved, SEARCHED)
    yield "frozen bands", Result(model.freeze([0.05, 0.95], num_samples=512)(points[5:-5]), SEARCHED)
    layer, other = (ShapeConstrainedLayer(4, 1, [Increasing(0)], num_knots=3) for _ in range(2))
    nn.init.normal_(layer.weight)
    layer.to(device).refine(optimizer=None)
    torch.save(layer.state_dict(), file := io.BytesIO())
    file.seek(0)
    other.load_state_dict(torch.load(file, map_location=cpu))
    yield "layer", Result(copy.deepcopy(other).to(device)(points.float()).detach(), TRAINED)
    torch.save(other, file := io.BytesIO())
    file.seek(0)
    (whole := torch.load(file, map_location=lambda storage, _: storage.to(device=device), weights_only=False)).refine(
        optimizer=None
    )
    yield "pickled layer", Result(whole(points.float()).detach(), TRAINED)
    for tensor in (*other.parameters(), *other.buffers()):  # as `fully_shard` moves a module
        torch.utils.swap_tensors(tensor, type(tensor)(tensor.to(device)) if tensor.requires_grad else tensor.to(device))
    yield "layer moved by its tensors", Result(other(points.float()).detach(), TRAINED)


CHECKS = (layers, deep_kernel_script, map_layer, fits, draws, botorch_iteration, saving)


def results(check, device):
    torch.manual_seed(0)
    return dict(check(device))


def disagreements(check, device):
    """A line for each result of a check that is further from the CPU's than its tolerance."""
    own, expected = results(check, device), results(check, torch.device("cpu"))
    for name, (values, tolerance) in own.items():
        if not (distance := float((values.cpu() - expected[name].values).abs().max())) <= tolerance:
            yield f"{name}: {distance:.2g} from the CPU's result, where {tolerance:g} is allowed"

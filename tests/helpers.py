"""References that share no code with the package, and small problems."""

import json
import os
import socket
import subprocess
import sys
from functools import reduce
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import scipy.interpolate
import scipy.optimize
import torch
from torch.overrides import TorchFunctionMode

from tests.definitions import violation_by_definition
from torchmaxmod import (
    Bounded,
    Concave,
    ConstrainedGP,
    Convex,
    Decreasing,
    HatBasis,
    Increasing,
    ProductMaternKernel,
    Slope,
    fit_maxmod,
)

ROOT = Path(__file__).parents[1]

# Computed with the R package lineqGPR 0.3.0, by López-Lopera and others; see the file's "meta".
GOLDEN = json.loads((Path(__file__).parent / "golden.json").read_text())["cases"]


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def rand(*shape, seed=0):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def randn(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(1000 + seed))


def even(count, low=0.0, high=1.0):
    return torch.linspace(low, high, count, dtype=torch.float64)


def close(actual, expected, tolerance):
    actual, expected = tensor(actual).detach().cpu(), tensor(expected).detach().cpu()
    torch.testing.assert_close(
        actual, expected.expand_as(actual) if not expected.ndim else expected, rtol=0, atol=tolerance
    )


def kernel(lengthscales, variance=1.0, nu=None):
    options = {"ard_num_dims": len(lengthscales)}
    base = gpytorch.kernels.RBFKernel(**options) if nu is None else ProductMaternKernel(nu, **options)
    scaled = gpytorch.kernels.ScaleKernel(base).double()
    base.lengthscale, scaled.outputscale = tensor(lengthscales), tensor(variance)
    return scaled


def fixed_model(X, y, constraints, basis, covar, noise, **options):
    """A zero-mean model on the raw scale, with given hyperparameters."""
    zero = gpytorch.means.ZeroMean()
    model = ConstrainedGP(
        X, y, constraints, basis=basis, covar_module=covar, mean_module=zero, standardize=False, **options
    )
    if noise is not None:
        model.likelihood.noise = noise
    return model.eval()


def fit(X, y, constraints=(), **options):
    model = ConstrainedGP(X, y, constraints, **options)
    fit_maxmod(model)
    return model


def golden_parts(case):
    kinds = {"monotonicity": Increasing, "decreasing": Decreasing, "convexity": Convex}
    constraints = [
        Bounded(c["lower"], c["upper"]) if c["type"] == "boundedness" else kinds[c["type"]](*c["dims"])
        for c in case["constraints"]
    ]
    nu = {"gaussian": None, "matern52": 2.5, "matern32": 1.5}[case["kernel"]]
    return (constraints, HatBasis(dict(enumerate(case["knots"]))), kernel(case["lengthscales"], case["variance"], nu))


def golden_model(case, device="cpu", **options):
    X = tensor(case["X"]).to(device)
    return fixed_model(X, case["y"], *golden_parts(case), case["noise_variance"], **options)


def dense_features(basis, X):
    """The features by SciPy's interpolation."""
    blocks = []
    for block in basis.blocks:
        features = np.ones((len(X), 1))
        for dim in block:
            knots = basis.knots[dim].numpy()
            degree = min(3, len(knots) - 1) if dim in basis.smooth else 1
            x = X[:, dim].numpy().clip(knots[0], knots[-1])
            hats = scipy.interpolate.make_interp_spline(knots, np.eye(len(knots)), degree)(x)
            features = (features[:, :, None] * hats[:, None, :]).reshape(len(X), -1)
        blocks.append(features)
    return torch.from_numpy(np.hstack(blocks))


def dense_rbf(basis, lengthscales):
    """The unit-variance RBF covariance of the coefficients."""
    factors = {d: (-0.5 * ((t[:, None] - t) / lengthscales[d]) ** 2).exp() for d, t in basis.knots.items()}
    return torch.block_diag(*(reduce(torch.kron, (factors[d] for d in block)) for block in basis.blocks))


def dense_posterior(features, covariance, y, noise):
    gain = torch.linalg.solve(
        features @ covariance @ features.mT + noise * torch.eye(len(y)).double(), features @ covariance
    ).mT
    return gain @ y, covariance - gain @ features @ covariance


def root_of(covariance):
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp_min(0).sqrt()


def slsqp_mode(mean, covariance, rows, bounds):
    """The constrained mode by SciPy's SLSQP."""
    root = root_of(covariance)
    G, h = (rows @ root).numpy(), (bounds - rows @ mean).numpy()
    result = scipy.optimize.minimize(
        lambda z: (z @ z / 2, z),
        np.zeros(len(mean)),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda z: G @ z - h, "jac": lambda z: G},
        options={"ftol": 1e-13, "maxiter": 2000},
    )
    return mean + root @ torch.from_numpy(result.x)


def worst_violation(function, constraints, domain, lines=20, points=41):
    """The most by which `function`, `... x D -> S x ...`, breaks a built-in constraint on random lines."""
    worst, D = 0.0, domain.shape[1]
    starts = domain[0] + rand(lines, 1, D, seed=7).to(domain) * (domain[1] - domain[0])
    starts[: lines // 2] = torch.where(rand(lines // 2, 1, D, seed=8).to(domain) < 0.5, domain[0], domain[1])
    for constraint in (c for c in constraints if type(c).__module__.startswith("torchmaxmod")):
        if not isinstance(constraint, Bounded | Slope | Increasing | Decreasing | Convex | Concave):
            with torch.no_grad():
                worst = max(worst, violation_by_definition(function, constraint, domain))
            continue
        for dim in getattr(constraint, "dims", ()) or range(D):
            low, high = domain[:, dim].tolist()
            a, b = getattr(constraint, "on", None) or (None, None)
            low, high = low if a is None else max(a, low), high if b is None else min(b, high)
            X = starts.repeat(1, points, 1)
            X[..., dim] = even(points, low, high).to(domain)
            with torch.no_grad():
                values = function(X).double()
            if isinstance(constraint, Bounded | Slope):
                unit = 1.0 if isinstance(constraint, Bounded) else (high - low) / (points - 1)
                values = values if isinstance(constraint, Bounded) else values.diff()
                limits = ((1, constraint.lower), (-1, constraint.upper))
                slack = min(
                    float((sign * (values - limit * unit)).min()) for sign, limit in limits if limit is not None
                )
            else:
                sign = 1 if isinstance(constraint, Increasing | Convex) else -1
                slack = float((sign * values.diff(n=2 if isinstance(constraint, Convex | Concave) else 1)).min())
            assert values.isfinite().all()
            worst = max(worst, -slack)
    return worst


def assert_shape(model, draws=64):
    """The MAP and some draws have the shape, to 1e-8 sd(y)."""
    y = model.train_targets
    tolerance = 1e-8 * (float(y.std(correction=0)) or float(y.abs().max()) or 1.0) + 1e-14 * float(y.abs().max())
    assert worst_violation(model.predict, model.shape_constraints, model.domain) <= tolerance
    if draws:
        assert worst_violation(lambda X: model.sample(X, draws), model.shape_constraints, model.domain) <= tolerance
    assert model.check_constraints()


def torchrun(*arguments, cwd=ROOT):
    """Run two gloo ranks on loopback, and return what they print."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    result = subprocess.run(
        [sys.executable, *command, *map(str, arguments)],
        cwd=cwd,
        env=environment,
        timeout=240,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def through_onnx(model, rows, dynamic, folder, frozen=None):
    """What onnxruntime predicts from the frozen model; a `dynamic` one is exported with fewer rows."""
    runtime, shapes = pytest.importorskip("onnxruntime"), ({0: torch.export.Dim.DYNAMIC},) if dynamic else None
    frozen = model.freeze() if frozen is None else frozen
    program = torch.export.export(frozen.eval(), (rows[:9] if dynamic else rows,), dynamic_shapes=shapes)
    torch.onnx.export(program, f=folder / "model.onnx", verbose=False)
    return runtime.InferenceSession(folder / "model.onnx").run(None, {"x": rows.numpy()})[0]


def waits(function):
    """How often `function` would wait for a device: each time that it reads a value, or a shape depends on one."""
    found, reading = (
        [],
        {"item", "tolist", "numpy", "cpu", "equal", "allclose", "__bool__", "__float__", "__int__", "__index__"},
    )

    class Reads(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            name = getattr(function, "__name__", "")
            masked = name == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool
            found.extend([name] * (masked or name in reading | {"nonzero", "unique", "masked_select"}))
            return function(*args, **(kwargs or {}))

    with Reads():
        function()
    return found

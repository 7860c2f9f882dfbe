"""The time of a MAP and of truncated draws, each beside a peer. Needs --data, and qpth."""

import gpytorch
import torch
from botorch.utils.probability.lin_ess import LinearEllipticalSliceSampler
from qpth.qp import QPFunction

from benchmarks.common import RUN, timed
from benchmarks.problems import SHAPES, table
from torchmaxmod import ConstrainedGP, HatBasis, fit_maxmod
from torchmaxmod.gp.solution import solve
from torchmaxmod.sampling.draws import mixing

CASE = ("job",)


def on_grid():
    """Flood on four even knots an input, with a trained RBF kernel."""
    X, y = table(RUN.data, "flood")
    basis = HatBasis({dim: torch.linspace(0, 1, 4, dtype=torch.float64) for dim in range(5)})
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=5))
    model = ConstrainedGP(X, y, SHAPES["flood"], basis=basis, covar_module=kernel)
    fit_maxmod(model, max_steps=0)
    return model


@torch.no_grad()
def whitened(model):
    """The mean, a root of the covariance, and all rows as `G z >= h`."""
    gaussian, system = model.solution().gaussian, model.solution().system
    rows, bounds = system.write([(i, row) for i, kind in enumerate(system.kinds) for row in range(kind.count)])
    root = gaussian.whiten_rows(torch.eye(model.basis.size, dtype=torch.float64))
    G, h = rows @ root, bounds - rows @ gaussian.mean
    return gaussian.mean, root, G / G.norm(dim=1, keepdim=True), h / G.norm(dim=1)


def solved(model):
    return solve(model.problem, model.basis, model.hyperparameters, model.solver).mode


@torch.no_grad()
def maps(model):
    """The seconds of a MAP, and those of qpth on all inequalities."""
    (mode, seconds), (mean, root, G, h) = timed(lambda: solved(model), 21), whitened(model)
    identity, nothing = torch.eye(len(mean), dtype=torch.float64), G.new_zeros(0)
    z, peer = timed(lambda: QPFunction(verbose=-1)(identity, 0 * mean, -G, -h, nothing, nothing))
    assert (mean + root @ z[0] - mode.coefficients).abs().max() < 1e-4
    return seconds, peer


def draws(model):
    """The seconds for an effective draw, and those of an elliptical slice sampler."""
    (result, seconds), (mean, root, G, h) = timed(lambda: model.answers().draws(1000, 0)), whitened(model)
    start = torch.linalg.solve(root, result.coefficients[0] - mean)[:, None]
    torch.manual_seed(0)
    peer = LinearEllipticalSliceSampler((-G, -h[:, None]), interior_point=start, burnin=200, num_chains=4)
    z, peer_seconds = timed(lambda: peer.draw(5000))
    effective = float(mixing(z.view(5000, 4, -1) @ root.mT)[0].min())
    return seconds / result.diagnostics.effective_size, peer_seconds / effective


def cases(full):
    return [("map",), ("draw",)] if full else []


def ours(job):
    return dict(zip(("seconds", "peer_seconds"), (maps if job == "map" else draws)(on_grid()), strict=True))

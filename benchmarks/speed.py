"""The time of a fit, a MAP and posterior draws, each beside a peer. Needs --data, and qpth."""

import gpytorch
import torch
from botorch.utils.probability.lin_ess import LinearEllipticalSliceSampler
from qpth.qp import QPFunction

from benchmarks.common import options, peak_gb, single_task_gp, timed
from benchmarks.problems import SHAPES, accuracy, atan, design, table, unit_cube
from torchmaxmod import ConstrainedGP, HatBasis, Increasing, fit_maxmod
from torchmaxmod.gp.solution import solve
from torchmaxmod.sampling.draws import mixing


def on_grid(X, y, counts, trained=None):
    """Flood on even knots with an RBF kernel, trained unless its hyperparameters are given."""
    basis = HatBasis({dim: torch.linspace(0, 1, count, dtype=torch.float64) for dim, count in enumerate(counts)})
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=5))
    model = ConstrainedGP(X, y, SHAPES["flood"], basis=basis, covar_module=kernel)
    if trained is None:
        fit_maxmod(model, max_steps=0)
    else:
        model.load_state_dict(trained.state_dict())
        model.basis = basis
    return model.eval()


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


def maps(X, y):
    small = on_grid(X, y, [4] * 5)
    large = on_grid(X, y, [10] * 5, small)
    with torch.no_grad():
        mode, seconds = timed(lambda: solved(large), 5)
        print(
            f"MAP, 100,000 knots: {seconds:.3f} s, {(mode.multipliers > 0).sum()} active rows, peak {peak_gb():.2f} GB"
        )
        mode, ours = timed(lambda: solved(small), 21)
        mean, root, G, h = whitened(small)
        identity, nothing = torch.eye(len(mean), dtype=torch.float64), G.new_zeros(0)
        z, peer = timed(lambda: QPFunction(verbose=-1)(identity, 0 * mean, -G, -h, nothing, nothing))
    gap = (mean + root @ z[0] - mode.coefficients).abs().max()
    print(
        f"MAP, 1,024 knots: {1e3 * ours:.1f} ms; qpth on all rows {peer:.2f} s "
        f"({peer / ours:.0f} times; they differ by {gap:.0e})"
    )


def draws(X, y):
    for counts in ([4, 3, 6, 3, 2], [4] * 5):
        model = on_grid(X, y, counts)
        mean, root, G, h = whitened(model)
        result, seconds = timed(lambda model=model: model.answers().draws(1000, 0))
        ours = result.diagnostics.effective_size / seconds
        start = torch.linalg.solve(root, result.coefficients[0] - mean)[:, None]
        torch.manual_seed(0)
        peer = LinearEllipticalSliceSampler((-G, -h[:, None]), interior_point=start, burnin=200, num_chains=4)
        z, peer_seconds = timed(lambda peer=peer: peer.draw(5000))
        theirs = float(mixing(z.view(5000, 4, -1) @ root.mT)[0].min()) / peer_seconds
        print(
            f"Draws, {len(mean)} knots: 1,000 in {seconds:.2f} s, {ours:.0f} effective a second; "
            f"elliptical slice sampler {theirs:.1f} ({ours / theirs:.0f} times)"
        )


def default_fit(name, X, y, constraints, function=None, structure="auto"):
    def fit():
        model = ConstrainedGP(X, y, constraints, domain=unit_cube(X.shape[1]))
        fit_maxmod(model, structure=structure)
        return model

    (model, ours), (peer, peer_seconds) = timed(fit, 3), timed(lambda: single_task_gp(X, y), 3)
    line = f"Fit, {name}, {structure}: {ours:.1f} s to {model.basis.size} knots; SingleTaskGP {peer_seconds:.1f} s"
    if function:
        with torch.no_grad():
            theirs = accuracy(
                lambda X: torch.cat([peer.posterior(part).mean[:, 0] for part in X.split(500)]), function, 20
            )
        line += f"; E_n {accuracy(model.predict, function, 20)[0]:.1e} against {theirs[0]:.1e}"
    print(f"{line}; 512 draws {timed(lambda: model.sample(X, 512))[1]:.2f} s, peak so far {peak_gb():.2f} GB")
    return model


def flood_shape(model):
    """The largest step down when Tide and Surge rise, over the MAP and over draws."""
    generator, worst = torch.Generator().manual_seed(0), []
    for pairs, function in ((1_000_000, model.predict), (2_000, lambda X: model.sample(X, 10_000))):
        low, rise = torch.rand(2, pairs, 5, dtype=torch.float64, generator=generator)
        high = low + (1 - low) * rise**4 * (torch.rand(pairs, 5, generator=generator) < 0.6) * (torch.arange(5) < 2)
        worst.append(float((function(low) - function(high)).max() / model.train_targets.std()))
    print(
        f"Flood: inputs {model.basis.active_dims}; worst wrong-way step in sd(y): "
        f"MAP {worst[0]:.1e}, draws {worst[1]:.1e}"
    )


if __name__ == "__main__":
    flood = table(options(__doc__).data, "flood")
    maps(*flood)
    model = default_fit("flood", *flood, SHAPES["flood"])
    X = design(200, 20)
    for structure in ("auto", "tensor"):
        default_fit("atan(20, 5)", X, atan(5)(X), [Increasing()], atan(5), structure)
    draws(*flood)
    flood_shape(model)

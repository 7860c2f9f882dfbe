"""A plain GP that is started well, as a peer that no short lengthscale can fool."""

import numpy as np
import scipy.optimize
import torch

MOST_ROWS = 800  # it is cubic in the rows
LENGTHS, NOISES = np.geomspace(1 / 500, 1, 10), (0.01, 0.3)


def plain_gp(X, y, test_X, weights=None):
    """The mean at `test_X` of a GP with an RBF kernel, trained from the best of a grid of lengthscales and noises."""
    rows = np.random.default_rng(0).permutation(len(X))[:MOST_ROWS]
    weights = np.ones(len(rows)) if weights is None else weights[rows] / np.median(weights[rows])
    low, span, y = X[rows].min(0), np.ptp(X[rows], axis=0).clip(1e-300), y[rows].astype(float)
    centre = np.average(y, weights=weights.clip(max=1))
    scale = np.average((y - centre) ** 2, weights=weights.clip(max=1)) ** 0.5 or 1.0
    parts = (X[rows] - low) / span, (test_X - low) / span, (y - centre) / scale, weights
    X, test_X, y, weights = map(torch.from_numpy, parts)

    def kernel(raw, first):
        lengths = raw[:-2].exp()
        distances = torch.cdist(first / lengths, X / lengths, compute_mode="donot_use_mm_for_euclid_dist")
        return (raw[-2] - (distances.square() / 2).clamp_max(50)).exp()

    def factor(raw, covariance):
        return torch.linalg.cholesky(covariance + torch.diag(raw[-1].exp() / weights + 1e-9 * raw[-2].exp()))

    def loss(raw, with_gradient=True):
        """Minus the log marginal likelihood, in the log lengthscales, the log variance and the log noise."""
        raw = torch.from_numpy(raw)
        triangle = factor(raw, covariance := kernel(raw, X))
        pull = torch.cholesky_solve(y[:, None], triangle)[:, 0]
        value = float(y @ pull / 2 + triangle.diagonal().log().sum())
        if not with_gradient:
            return value
        adjoint = (torch.cholesky_inverse(triangle) - pull[:, None] * pull) / 2
        weighted, scaled = adjoint * covariance, X / raw[:-2].exp()
        lengths = 2 * (weighted.sum(1) @ scaled.square() - (weighted @ scaled * scaled).sum(0))
        return value, np.r_[lengths, weighted.sum(), raw[-1].exp() * (adjoint.diagonal() / weights).sum()]

    D = X.shape[1]
    starts = [np.log([length] * D + [1, noise]) for length in LENGTHS for noise in NOISES]
    start, bounds = min(starts, key=lambda raw: loss(raw, False)), [(-8, 6)] * D + [(-5, 7), (-16, 3)]
    found = scipy.optimize.minimize(loss, start, jac=True, bounds=bounds, options={"maxiter": 40, "ftol": 1e-5})
    raw = torch.from_numpy(found.x)
    pull = torch.cholesky_solve(y[:, None], factor(raw, kernel(raw, X)))[:, 0]
    return centre + scale * (kernel(raw, test_X) @ pull).numpy()

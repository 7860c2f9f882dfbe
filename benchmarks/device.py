"""Checks and times a fit, its predictions and its draws on a device, beside the CPU. It fails if they disagree."""

import torch

from benchmarks.common import options, print_header, print_row, timed
from torchmaxmod import ConstrainedGP, Increasing, fit_maxmod


def run(count, device):
    """The seconds of the fit, the MAP and the bands, and then the MAP and the bands themselves along a line."""
    generator = torch.Generator().manual_seed(0)
    X = torch.rand(count, 4, generator=generator, dtype=torch.float64)
    y = (4 * X[:, 0] - 2).tanh() * (1 + X[:, 3]) + (5 * X[:, 1:3]).sin().sum(1)
    y += 0.2 * torch.randn(count, generator=generator, dtype=X.dtype)
    line = torch.full((20_000, 4), 0.5, dtype=X.dtype, device=device)
    line[:, 0] = torch.linspace(0.05, 0.95, len(line))
    model = ConstrainedGP(X.to(device), y.to(device), [Increasing(0)])
    fitting = timed(lambda: fit_maxmod(model, progress=False))[1]
    mode, predicting = timed(lambda: model.predict(line).cpu())  # The copy waits until the device has finished.
    bands, drawing = timed(lambda: model.posterior(line).quantile([0.05, 0.95]).cpu())
    return (fitting, predicting, drawing), torch.cat([mode[None], bands])


if __name__ == "__main__":
    given = options(__doc__, device="cuda", rows=1_000_000)
    run(50, given.device)  # The first calls also start the device and load libraries.
    print_header("Rows", "Device", "Fit, s", "20,000 predictions, s", "Draws and 20,000 bands, s")
    for count in (300, given.rows):
        (own_times, own), (times, expected) = run(count, given.device), run(count, "cpu")
        print_row(f"{count:,}", given.device, *own_times)
        print_row(f"{count:,}", "cpu", *times)
        if own.diff().min() < -1e-8:
            raise SystemExit(f"On {given.device} the fit or a band falls, though it must rise.")
        # Devices draw different random numbers, and rounding can lead a search to other knots.
        if (own - expected).abs().mean() > (expected[2] - expected[1]).mean() / 2:
            raise SystemExit(f"The results on {given.device} are more than half a band from those on the CPU.")
    print("\nThe shape holds, and the results agree.")

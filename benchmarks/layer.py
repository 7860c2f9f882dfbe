"""A training step of ShapeConstrainedLayer, beside the same layer without constraints; and its accuracy."""

import statistics

import torch

from benchmarks.common import options, timed
from benchmarks.problems import accuracy, toy2d
from tests.helpers import rand, randn
from torchmaxmod import Bounded, Convex, Increasing, ShapeConstrainedLayer, Slope


def stepper(layer, X, y):
    optimiser = torch.optim.Adam(layer.parameters(), 0.01)

    def step():
        optimiser.zero_grad()
        (layer(X)[:, 0] - y).square().mean().backward()
        optimiser.step()

    return step


if __name__ == "__main__":
    options(__doc__)
    X = rand(1024, 4).float()
    y = X.square().mean(1) + 0.1 * randn(1024).float()
    plain = stepper(ShapeConstrainedLayer(4, 1), X, y)
    print("| Constraints | ms a step | Without constraints | Ratio |\n|---|---|---|---|")
    for constraints in (
        [Increasing()],
        [Increasing(), Bounded(0, 1)],
        [Convex(0)],
        [Increasing(), Convex()],
        [Slope(0, 0.1, 2)],
    ):
        step = stepper(ShapeConstrainedLayer(4, 1, constraints), X, y)
        timed(step, 50)
        pairs = [(timed(step, 11)[1], timed(plain, 11)[1]) for _ in range(15)]  # in turn, so that drift cancels
        seconds, free = map(statistics.median, zip(*pairs, strict=True))
        print(f"| `{constraints}` | {1e3 * seconds:.2f} | {1e3 * free:.2f} | {seconds / free:.1f} |", flush=True)
    layer = ShapeConstrainedLayer(2, 1, [Increasing()], num_knots=17)
    timed(stepper(layer, X[:, :2], toy2d(X)), 1000)
    with torch.no_grad():
        print(
            f"E_n on the paper's 2-D function, 17 knots an input, 1,000 steps: "
            f"{accuracy(lambda X: layer(X)[:, 0], toy2d, 2)[0]:.1e}"
        )

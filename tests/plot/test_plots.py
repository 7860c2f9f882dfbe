import matplotlib
import pytest
import torch

from tests.helpers import close, rand, randn
from torchmaxmod import ConstrainedGP, Increasing, fit_maxmod
from torchmaxmod.errors import InputError

matplotlib.use("Agg")

from torchmaxmod.plot import plot_effects, plot_history, plot_slice, plot_surface  # noqa: E402


@pytest.fixture(scope="module")
def fitted():
    X = rand(80, 4)
    model = ConstrainedGP(X, 4 * X[:, 0] * X[:, 1] + torch.sin(5 * X[:, 2]) + 0.1 * randn(80), [Increasing(0)])
    yield model, fit_maxmod(model)
    matplotlib.pyplot.close("all")


def test_the_slice_shows_the_map_and_the_knots(fitted):
    model = fitted[0]
    ax = plot_slice(model, 2, at=[0.2, 0.4, 0, 0.5], names="abcd")
    lines = {line.get_label(): line for line in ax.lines}
    x, y = lines["MAP"].get_data()
    close(y, model.predict([[0.2, 0.4, t, 0.5] for t in x]), 1e-12)
    close(lines["knots"].get_xdata(), model.basis.knots[2], 0)
    assert ax.get_xlabel() == "c"


def test_effects_average_over_the_other_inputs(fitted):
    model = fitted[0]
    for ax, dim in zip(plot_effects(model), model.basis.active_dims, strict=True):
        x, y = ax.lines[0].get_data()
        points = model.train_inputs[0].gather(0, (80 * rand(40_000, 4)).long())
        points[:, dim] = x[1]
        close(y[1], model.predict(points).mean(), 0.02)


def test_surface_and_history(fitted):
    model, history = fitted
    assert len(plot_surface(model, (0, 2)).lines) == len(model.basis.knots[0]) + len(model.basis.knots[2])
    assert list(plot_history(history)[2].lines[0].get_ydata()) == [r.basis.size for r in history]
    with pytest.raises(InputError, match="inputs are 0 to 3"):
        plot_surface(model, (0, 4))

"""The problems of the optimisation benchmarks. All are maximised on the unit cube. Needs the `bench` extra."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from botorch.test_functions import ZDT1, Branin, BraninCurrin, Hartmann, Powell
from botorch.utils.multi_objective.box_decompositions.dominated import DominatedPartitioning
from scipy.optimize import differential_evolution

from benchmarks.common import monotone
from benchmarks.simulators import simulator
from torchmaxmod import Bounded, Concave, Decreasing, Increasing, Unimodal


class Objective(NamedTuple):
    """`function` maps `n x inputs` to `n x outputs`, and `shapes` has a list of constraints for each output.

    With a `reference` point, all outputs are objectives and `optimum` is the largest hypervolume above that point.
    Without one, the outputs after the first must stay below 0.
    """

    function: Callable
    inputs: int
    shapes: list
    optimum: float
    reference: torch.Tensor | None = None

    def regret(self, X):
        """What the best of these points lacks; with two objectives, as a share of the largest hypervolume."""
        truth = self.function(X)
        if self.reference is not None:
            return 1 - float(DominatedPartitioning(self.reference, truth).compute_hypervolume()) / self.optimum
        return float((self.optimum - truth[:, 0]).masked_fill((truth[:, 1:] > 0).any(1), 1e3).min())


def concave(X):
    offset = X - X.new_tensor([0.31, 0.68, 0.43])
    return (-(4 * offset).cosh().log().sum(-1) - 0.5 * offset[..., 0] * offset[..., 1])[..., None]


def budgeted(X):
    """A yield that rises and saturates, and a rising cost that must stay below 0."""
    gain = (X.new_tensor([1.0, 0.8, 0.6]) * (1 - torch.exp(-X.new_tensor([3.0, 4.0, 2.0]) * X))).sum(-1)
    cost = X[..., 0] + 1.5 * X[..., 1] ** 2 + 0.7 * X[..., 2] + 0.5 * X[..., 0] * X[..., 2] - 1.1
    return torch.stack([gain, cost], -1)


def sparse(X):
    """Ten inputs, of which three matter."""
    a, b, c = X[..., 1] - 0.62, X[..., 4] - 0.27, X[..., 8] - 0.74
    return (1 - (1 + 30 * a**2).sqrt() - 4 * b**2 - (torch.exp(2.5 * c) - 1 - 2.5 * c) + 0.8 * a * b)[..., None]


def cone(X):
    return 1 - (1 + 30 * (X - X.new_tensor([0.31, 0.68, 0.43, 0.57])).square().sum(-1, keepdim=True)).sqrt()


def best_feasible_gain():
    """The cost binds, which fixes the last input: search a fine grid of the other two."""
    a, b = torch.cartesian_prod(*[torch.linspace(0, 1, 2001, dtype=torch.float64)] * 2).mT
    c = (1.1 - a - 1.5 * b**2) / (0.7 + 0.5 * a)
    return float(budgeted(torch.stack([a, b, c.clamp_max(1)], -1))[c >= 0, 0].max())


def purity(X):
    """A share that comes close to 1 in one skewed valley."""
    a, b, c, d = (X - X.new_tensor([0.72, 0.35, 0.55, 0.22])).unbind(-1)
    return torch.sigmoid(3 - 14 * (a + 0.5 * b) ** 2 - 20 * b**2 - 9 * (c - a) ** 2 - 6 * d.abs() ** 1.5)[..., None]


def blend(X):
    """Diminishing returns to five ingredients, which crowd each other out."""
    returns = (0.15 + X).log() @ X.new_tensor([0.9, 0.5, 0.7, 0.3, 0.6])
    return (returns - 0.3 * (X @ X.new_tensor([1.0, 0.7, 1.3, 0.9, 0.5])).square())[..., None]


def reactor(X):
    """The yield of a product that decays again, by temperature, time, catalyst and acidity."""
    heat, wait, catalyst, acidity = X.unbind(-1)
    made, lost = (0.5 + catalyst) * (2 * heat).exp(), 0.05 * (4 * heat).exp()
    return (-(-made * (0.2 + wait)).expm1() * (-lost * (0.2 + wait) - 3 * (acidity - 0.6) ** 2).exp())[..., None]


def rotor(X):
    """Power that rises with two inputs, falls with two, and depends on how well two others match."""
    span, chord, drag, mass, pitch, speed = X.unbind(-1)
    match = (-4 * (pitch - 0.3 - 0.3 * speed) ** 2 - 3 * (speed - 0.55) ** 2).exp()
    return ((1 + span) ** 1.5 * (0.5 + chord).sqrt() * match / (1 + 0.8 * drag) - 0.6 * mass.square())[..., None]


def campaign(X):
    """Sales that saturate in each of eight channels and in their sum, less what is spent."""
    reach = -(-X * X.new_tensor([5.0, 2.0, 3.5, 1.5, 6.0, 2.5, 4.0, 1.0])).expm1()
    sales = (1 + reach @ X.new_tensor([1.2, 0.8, 1.0, 0.3, 0.6, 1.4, 0.2, 0.9])).log()
    return (4 * sales - X @ X.new_tensor([0.6, 0.5, 0.9, 0.6, 0.4, 0.7, 0.3, 0.3]))[..., None]


def hill(Z, width):
    centre = Z.new_tensor([0.35, 0.7, 0.55, 0.25, 0.6])[: Z.shape[-1]]
    return (-(Z - centre).square().sum(-1) / width).exp()


def saturating(X):
    return ((1 - 0.8 * (-3 * X[:, 0]).exp()) * hill(X[:, 1:], 0.5))[:, None]


def rising_hartmann(X):
    return (-(0.5 + X[:, 0]) * Hartmann(3).evaluate_true(X[:, 1:]))[:, None]


def two_rising(X):
    return ((0.3 + X[:, 0]).sqrt() * (1 - 0.7 * (-2 * X[:, 1]).exp()) * hill(X[:, 2:], 0.4))[:, None]


def coating(X):
    """Adhesion that rises with the curing time, and peaks along a curved valley of three settings."""
    cure, a, b, c = X.unbind(-1)
    mismatch = 6 * (b - 0.2 - 0.8 * a**2) ** 2 + 3 * (a - 0.6) ** 2
    return ((0.4 + cure).log1p() * 2 / (1 + mismatch + 3 * (c - 0.35) ** 2))[:, None]


def antenna(X):
    """A gain that falls with the loss of a cable, and has a main lobe and a side lobe in four angles."""
    main, side = (X[:, 1:] - X.new_tensor(centre) for centre in ([0.7, 0.3, 0.6, 0.45], [0.2, 0.75, 0.3, 0.6]))
    lobes = (-5 * main.square().sum(1)).exp() + 0.6 * (-7 * side.square().sum(1)).exp()
    return (lobes / (1 + X[:, 0] ** 2) - 0.2 * X[:, 0])[:, None]


def portfolio(X):
    """The mean logarithm of wealth over twelve scenarios, less a cost that grows with each holding."""
    angles = torch.arange(1.0, 13.0).to(X)[:, None] * X.new_tensor([0.7, 1.3, 2.1, 2.9, 3.7, 4.3])
    wealth = 2.5 + X @ (X.new_tensor([0.3, 0.15, 0.4, 0.25, 0.2, 0.35]) + 0.45 * angles.sin()).mT
    return (wealth.log().mean(1) - 0.06 * X.square().sum(1))[:, None]


def staffing(X):
    """The output of five teams that work in two chains, each held back by its weakest, less their wages."""
    teams = 0.2 + X
    first, second = (own.reciprocal().sum(1).reciprocal() for own in (teams[:, :3], teams[:, 2:]))
    return (6 * first.sqrt() + 4 * second.sqrt() - X @ X.new_tensor([0.8, 0.6, 1.3, 0.5, 0.7]))[:, None]


def furnace(X):
    """A quality that peaks inside, and an energy that rises with every input and must stay below 0."""
    quality = 3 * (-3 * (X - X.new_tensor([0.75, 0.6, 0.8])).square().sum(1)).exp()
    return torch.stack([quality, (0.5 + X[:, 0]) ** 2 * (0.4 + X[:, 1]) + X[:, 2] ** 2 - 1.4], 1)


def dosing(X):
    """An effect that depends on four settings, and a toxicity that rises with two of them and must stay below 0."""
    a, b, c, d = X.unbind(-1)
    effect = 2 * (2 * a + b).tanh() * (1.3 - 2 * (c - 0.6) ** 2 - 2 * (d - 0.3 - 0.2 * a) ** 2)
    return torch.stack([effect, (1.5 * a**2 + b + a * b) * (1 + (c - 0.4) ** 2 + 0.3 * (3 * d).sin()) - 1], 1)


def limited(function, D, shapes):
    """With the optimum that differential evolution finds where the second output is below 0."""

    def loss(U):
        value, limit = function(torch.from_numpy(np.atleast_2d(U.T))).mT
        return (100 * limit.clamp_min(0) - value).numpy()

    return Objective(function, D, shapes, -least(loss, D))


def least(loss, D):
    return float(
        differential_evolution(loss, [(0, 1)] * D, seed=0, tol=1e-10, vectorized=True, updating="deferred").fun
    )


def spread(function, D):
    return function(torch.quasirandom.SobolEngine(D).draw(4096, dtype=torch.float64)).std(0)


def negated(test):
    """One of BoTorch's functions to minimise, as one to maximise on the unit cube over its sd; and that sd."""

    def function(X):
        return -test.evaluate_true(test.bounds[0].lerp(test.bounds[1], X)).reshape(len(X), -1)

    sd = spread(function, test.dim)
    return lambda X: function(X) / sd, sd


def from_botorch(test, shape):
    function, sd = negated(test)
    return Objective(function, test.dim, [shape], -test.optimal_value / float(sd))


def bounded_at_the_optimum(test):
    free = from_botorch(test, [])
    return free._replace(shapes=[[Bounded(upper=free.optimum)]])


def two_objectives(test, shapes, reference, hypervolume):
    function, sd = negated(test)
    return Objective(function, test.dim, shapes, hypervolume / float(sd.prod()), -sd.new_tensor(reference) / sd)


def searched(function, D, shape):
    """A function of one output over its sd, with the optimum that differential evolution finds."""
    sd = float(spread(function, D))

    def loss(U):
        return -function(torch.from_numpy(np.atleast_2d(U.T)))[:, 0].numpy()

    return Objective(lambda X: function(X) / sd, D, [shape], -least(loss, D) / sd)


def from_uqtestfuns(name):
    """A simulator to minimise, with the signs that its slopes keep."""
    on_cube, signs = simulator(name)
    shape = monotone([-sign for sign in signs])
    return searched(lambda X: -torch.from_numpy(on_cube(X.numpy()))[:, None], len(signs), shape)


SHAPED = {
    "concave": lambda: Objective(concave, 3, [[Concave()]], 0.0),
    "budgeted": lambda: Objective(budgeted, 3, [[Increasing()], [Increasing()]], best_feasible_gain()),
    "sparse": lambda: Objective(sparse, 10, [[Concave()]], 0.0),
    "cone": lambda: Objective(cone, 4, [[Concave()]], 0.0),
    "Branin": lambda: from_botorch(Branin(), [Concave(1)]),
    "Powell": lambda: from_botorch(Powell(12), [Concave()]),
    "Piston": lambda: from_uqtestfuns("Piston"),
    "WingWeight": lambda: from_uqtestfuns("WingWeight"),
    "BraninCurrin": lambda: two_objectives(
        BraninCurrin(), [[Concave(1)], [Increasing(1)]], [18, 6], BraninCurrin().max_hv
    ),
    "ZDT1": lambda: two_objectives(
        ZDT1(4), [[Decreasing(0)], [Increasing(0), Decreasing(1, 2, 3)]], [1.1, 1.1], 1.1**2 - 1 / 3
    ),
    "Hartmann": lambda: bounded_at_the_optimum(Hartmann(3)),
    "purity": lambda: Objective(purity, 4, [[Bounded(0, 1)]], float(torch.tensor(3.0).sigmoid())),
    "blend": lambda: searched(blend, 5, [Concave()]),
    "reactor": lambda: searched(reactor, 4, [Unimodal(0, turn="peak"), Increasing(2)]),
    "rotor": lambda: searched(rotor, 6, [Increasing(0, 1), Decreasing(2, 3)]),
    "campaign": lambda: searched(campaign, 8, [Concave()]),
    "saturating": lambda: searched(saturating, 6, [Increasing(0)]),
    "rising Hartmann": lambda: searched(rising_hartmann, 4, [Increasing(0)]),
    "two rising": lambda: searched(two_rising, 6, [Increasing(0, 1)]),
}
FREE = {
    "free Branin": lambda: from_botorch(Branin(), []),
    "free Hartmann": lambda: from_botorch(Hartmann(3), []),
    "free Hartmann6": lambda: from_botorch(Hartmann(6), []),
}
LATER = {  # made up once the method stood, so that it is not tuned to their regrets
    "coating": lambda: searched(coating, 4, [Increasing(0)]),
    "antenna": lambda: searched(antenna, 5, [Decreasing(0)]),
    "portfolio": lambda: searched(portfolio, 6, [Concave()]),
    "staffing": lambda: searched(staffing, 5, [Concave()]),
    "furnace": lambda: limited(furnace, 3, [[], [Increasing()]]),
    "dosing": lambda: limited(dosing, 4, [[], [Increasing(0, 1)]]),
}


@functools.cache
def objective(name):
    return (SHAPED | FREE | LATER)[name]()

"""Newton's method in a box, against SciPy's bounded least squares."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from torchmaxmod.gp.newton import ascend


@dataclass
class OnParaboloid:
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray

    @property
    def value(self):
        return -np.square(self.A @ self.x - self.b).sum() / 2

    def derivatives(self):
        return self.A.T @ (self.b - self.A @ self.x), self.A.T @ self.A


@pytest.mark.parametrize("size", [1, 6, 40])
@pytest.mark.parametrize("seed", range(3))
def test_the_climb_ends_at_the_best_point_of_the_box(size, seed):
    random = np.random.default_rng(seed)
    A = random.normal(size=(3 * size, size))
    b, box = A @ random.normal(size=size), np.stack([np.zeros(size), np.ones(size)])
    found = ascend(lambda x: OnParaboloid(A, b, x), OnParaboloid(A, b, box.mean(0)), box, range(30), 1e-12)
    assert found.x == pytest.approx(lsq_linear(A, b, box, "bvls").x, abs=1e-5)

"""The 19 rows of the paper's dimension-reduction table: the median E_n over 3 designs, with default settings."""

import functools

from benchmarks.common import LEAST_ERROR, warned
from benchmarks.problems import accuracy, atan, design, unit_cube
from torchmaxmod import ConstrainedGP, Increasing, fit_maxmod

# E_n of MaxMod for (D, d), from Bachoc, López-Lopera and Roustant.
PAPER = {
    (5, 2): 4.51e-5, (5, 3): 4.09e-4, (5, 4): 9.05e-4, (5, 5): 1.19e-3,
    (10, 2): 2.78e-5, (10, 3): 1.79e-3, (10, 4): 2.89e-4, (10, 5): 4.31e-4, (10, 10): 3.94e-3,
    (15, 2): 1.85e-4, (15, 3): 1.94e-4, (15, 4): 1.94e-4, (15, 5): 9.29e-5, (15, 15): 5.93e-3,
    (20, 2): 9.37e-5, (20, 3): 1.40e-4, (20, 4): 1.97e-4, (20, 5): 2.83e-4, (20, 20): 5.55e-3,
}  # fmt: skip
CASE = ("D", "d", "structure", "seed")
STRUCTURES = ("tensor", "auto")
kept_design = functools.cache(design)  # optimising one takes longer than a fit


def cases(full):
    sizes = list(PAPER) if full else [(5, 2), (5, 5), (10, 3), (10, 10), (15, 4), (20, 5)]
    return (
        [(*size, "auto", seed) for size in sizes for seed in range(3)]
        if full
        else [(*size, structure, 0) for size in sizes for structure in STRUCTURES]
    )


def ours(D, d, structure, seed):
    X = kept_design(10 * D, D, seed)
    model = ConstrainedGP(X, atan(d)(X), [Increasing()], domain=unit_cube(D))
    _, seconds, warnings = warned(lambda: fit_maxmod(model, structure=structure))
    relative, explained = accuracy(model.predict, atan(d), D)
    figures = {"error": max((1 - explained) ** 0.5, LEAST_ERROR), "seconds": seconds, "warned": bool(warnings)}
    return figures | {"E_n": relative, "found": model.basis.active_dims == tuple(range(d))}


def peers(D, d, *_):
    return {"peer_E_n": PAPER[D, d]}

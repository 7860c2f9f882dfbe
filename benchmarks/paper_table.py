"""The 19 rows of the paper's dimension-reduction table: the median E_n over 3 designs, with default settings."""

import statistics

from benchmarks.common import options, timed
from benchmarks.problems import accuracy, atan, design, unit_cube
from torchmaxmod import ConstrainedGP, Increasing, fit_maxmod

# E_n of MaxMod for (D, d), from Bachoc, López-Lopera and Roustant.
PAPER = {
    (5, 2): 4.51e-5, (5, 3): 4.09e-4, (5, 4): 9.05e-4, (5, 5): 1.19e-3,
    (10, 2): 2.78e-5, (10, 3): 1.79e-3, (10, 4): 2.89e-4, (10, 5): 4.31e-4, (10, 10): 3.94e-3,
    (15, 2): 1.85e-4, (15, 3): 1.94e-4, (15, 4): 1.94e-4, (15, 5): 9.29e-5, (15, 15): 5.93e-3,
    (20, 2): 9.37e-5, (20, 3): 1.40e-4, (20, 4): 1.97e-4, (20, 5): 2.83e-4, (20, 20): 5.55e-3,
}  # fmt: skip


def run(X, d, structure):
    model = ConstrainedGP(X, atan(d)(X), [Increasing()], domain=unit_cube(X.shape[1]))
    seconds = timed(lambda: fit_maxmod(model, structure=structure))[1]
    return (accuracy(model.predict, atan(d), X.shape[1])[0], seconds, model.basis.active_dims == tuple(range(d)))


if __name__ == "__main__":
    options(__doc__)
    print("| D | d | Paper | `tensor` | Seconds | True inputs | `auto` | Seconds | True inputs |\n" + "|---" * 9 + "|")
    designs = {D: [design(10 * D, D, seed) for seed in range(3)] for D in (5, 10, 15, 20)}
    for (D, d), paper in PAPER.items():
        cells = [D, d, f"{paper:.1e}"]
        for structure in ("tensor", "auto"):
            errors, seconds, found = zip(*(run(X, d, structure) for X in designs[D]), strict=True)
            cells += [f"{statistics.median(errors):.1e}", f"{statistics.median(seconds):.1f}", f"{sum(found)}/3"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)

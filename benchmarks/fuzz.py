"""Seeded random problems: none may crash, hang or break a constraint.

A third are numbers on hats. The others are tables, with every kind of column, family, basis and shape. Each gets a MAP
on given knots. Every eighth is also sampled, and every twentieth is fitted by MaxMod and sampled. With
`--interacting 1`, all are instead fits of many inputs that interact, which most often get blocks without a grid.
With `--mapped 1`, all get their shape along fibres, and half are curves. With `--dependent 1`, all are fits of
copied, grouped or drifting rows.
"""

import collections
import faulthandler
import math
import signal
import sys
import traceback
import warnings

from benchmarks.common import options, timed
from benchmarks.problems import unit_cube
from tests.helpers import assert_shape
from tests.problems import dependent_model, interacting_model, mapped_model, random_problem
from tests.tables import random_basis, random_table
from torchmaxmod import ConstrainedGP, fit_maxmod
from torchmaxmod.qp.interior_point import has_qpth

HANG = 120  # seconds
KINDS = collections.Counter()


def check(seed):
    if seed % 3:
        model = random_table(seed // 3 * 2 + seed % 3)
        if seed % 20 == 1:
            fit_maxmod(model)
        else:
            model.basis = random_basis(model, seed)
        assert_shape(model.eval(), 16 * (seed % 8 == 0 or seed % 20 == 1))
        return
    problem = random_problem(seed)
    assert_shape(problem.model(solver="qpth" if seed % 9 == 0 and has_qpth() else "daqp"), 16 * (seed % 8 == 0))
    if seed % 20 == 1:
        model = ConstrainedGP(problem.X, problem.y, problem.constraints(), domain=unit_cube(problem.X.shape[1]))
        fit_maxmod(model, structure=["auto", "tensor", "additive", "blocks"][seed // 20 % 4])
        assert_shape(model, 16)


def check_interacting(seed):
    fit_maxmod(model := interacting_model(seed))
    assert_shape(model, 16)
    KINDS.update(block.kind for block in model.basis.gridless)


def check_mapped(seed):
    assert_shape(model := mapped_model(seed), 16)
    KINDS.update(block.kind for block in model.basis.gridless)


def check_dependent(seed):
    assert_shape(model := dependent_model(seed), 16)
    assert (
        model.leave_one_out().rmse < math.inf
        and model.posterior(model.domain, True, num_samples=16).mean.isfinite().all()
    )


def give_up(*_):
    raise TimeoutError(f"It took over {HANG} s.")


if __name__ == "__main__":
    checks, failed, slowest = (
        {"interacting": check_interacting, "mapped": check_mapped, "dependent": check_dependent},
        [],
        (0.0, 0),
    )
    given = options(__doc__, count=10_000, first=0, **dict.fromkeys(checks, 0))
    chosen = next((own for name, own in checks.items() if getattr(given, name)), check)
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, give_up)
    for seed in range(given.first, given.first + given.count):
        signal.alarm(HANG)
        faulthandler.dump_traceback_later(2 * HANG, exit=True)  # The alarm cannot end a call into compiled code.
        try:
            seconds = timed(lambda seed=seed: chosen(seed))[1]
            slowest = max(slowest, (seconds, seed))
            if seconds > 10:
                print(f"seed {seed} took {seconds:.0f} s", flush=True)
        except Exception:
            failed.append(seed)
            print(f"seed {seed}:", traceback.format_exc(limit=-1), flush=True)
    print(
        f"{given.count} problems, {len(failed)} failed {failed}; "
        f"the slowest, seed {slowest[1]}, took {slowest[0]:.1f} s; gridless blocks: {dict(KINDS)}"
    )
    sys.exit(bool(failed))

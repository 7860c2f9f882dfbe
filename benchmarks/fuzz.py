"""Seeded random problems of every kind. None may crash, hang or break a constraint.

python -m benchmarks.fuzz --first 0 --count 10000
"""

import contextlib
import io
import math
import signal
import sys
import traceback
import warnings

import torch

from benchmarks.common import fitted, options, timed
from benchmarks.problems import unit_cube
from tests.helpers import assert_shape
from tests.layers.examples import random_layer, violation
from tests.problems import dependent_model, interacting_model, loop_model, mapped_model, random_problem
from tests.tables import random_basis, random_table
from torchmaxmod import ConstrainedGP, fit_maxmod
from torchmaxmod.errors import ConstraintError, InfeasibleError, UnsupportedError
from torchmaxmod.qp.interior_point import has_qpth

HANG = 60  # seconds
CASE = ("first",)
IN_A_CASE = 200


def table_of_any_columns(seed):
    """With any family, basis and shape. One in twenty is fitted, and those and one in eight are sampled."""
    model = random_table(seed)
    if seed % 20 == 1:
        fit_maxmod(model)
    else:
        model.basis = random_basis(model, seed)
    assert_shape(model.eval(), 16 * (seed % 8 == 0 or seed % 20 == 1))


def numbers_on_hats(seed):
    problem = random_problem(seed)
    assert_shape(problem.model(solver="qpth" if seed % 3 == 0 and has_qpth() else "daqp"), 16 * (seed % 8 == 0))
    if seed % 20 == 1:
        model = ConstrainedGP(problem.X, problem.y, problem.constraints(), domain=unit_cube(problem.X.shape[1]))
        fit_maxmod(model, structure=["auto", "tensor", "additive", "blocks"][seed // 20 % 4])
        assert_shape(model, 16)


def layer(seed):
    try:
        assert violation(*random_layer(seed)) < 1e-4
    except (ConstraintError, InfeasibleError, UnsupportedError):  # Its random shapes may contradict each other.
        return "refused"


def fibres_or_curves(seed):
    assert_shape(mapped_model(seed), 16)


def dependent_rows(seed):
    assert_shape(model := dependent_model(seed), 16)
    assert model.leave_one_out().rmse < math.inf
    assert model.posterior(model.domain, True, num_samples=16).mean.isfinite().all()


def interactions(seed):
    fit_maxmod(model := interacting_model(seed))
    assert_shape(model, 16)


def loop(seed):
    """A fit, the value and the gradient of qLogNEI, a fantasy, and a file."""
    from botorch.acquisition import qLogNoisyExpectedImprovement
    from botorch.acquisition.objective import GenericMCObjective
    from botorch.sampling import SobolQMCNormalSampler

    torch.manual_seed(seed)
    try:
        model, X = loop_model(seed)
        fitted(model)
    except UnsupportedError:
        return "refused"
    objective, points = GenericMCObjective(lambda Z, X: Z.mean(-1)), X[:3, None].clone().requires_grad_()
    values = qLogNoisyExpectedImprovement(model, X, objective=objective)(points)
    assert values.isfinite().all() and torch.autograd.grad(values.sum(), points)[0].isfinite().all()
    assert model.fantasize(X[:1], SobolQMCNormalSampler(torch.Size([2]))).posterior(X).mean.isfinite().all()
    model.save(file := io.BytesIO())
    loaded = type(model).load(io.BytesIO(file.getvalue()))
    assert torch.allclose(loaded.posterior(X).mean, model.posterior(X).mean, atol=1e-5)
    assert_shape(model, 16)


# How many of each kind there are in a case. Whole fits take a hundred times as long as the others.
SHARES = {table_of_any_columns: 60, numbers_on_hats: 30, layer: 88, fibres_or_curves: 12}
SHARES |= {dependent_rows: 4, loop: 5, interactions: 1}
PLACES = [(kind, place) for kind, count in SHARES.items() for place in range(count)]


def give_up(*_):
    raise TimeoutError(f"It took over {HANG} s.")


def outcome(number):
    """The kind of a problem, its own seed, what became of it, and its seconds."""
    kind, place = PLACES[number % IN_A_CASE]
    seed, before = number // IN_A_CASE * SHARES[kind] + place, signal.signal(signal.SIGALRM, give_up)

    def run():
        try:
            return kind(seed) or "passed"
        except Exception:
            return traceback.format_exc(limit=-2)

    with contextlib.ExitStack() as stack:
        stack.callback(signal.signal, signal.SIGALRM, before)
        stack.callback(signal.alarm, signal.alarm(HANG))
        return kind.__name__, seed, *timed(run)


def cases(full):
    return [(first,) for first in range(0, 10_000 if full else 1000, IN_A_CASE)]


def ours(first):
    kinds, seeds, results, seconds = zip(*map(outcome, range(first, first + IN_A_CASE)), strict=True)
    faults = [
        f"{kind}({seed}): {own.splitlines()[-1]}"
        for kind, seed, own in zip(kinds, seeds, results, strict=True)
        if "\n" in own
    ]
    return {
        "count": IN_A_CASE,
        "refused": results.count("refused"),
        "faults": faults,
        "seconds": sum(seconds),
        "slowest": max(seconds),
    }


if __name__ == "__main__":
    given, failed = options(__doc__, count=10_000, first=0), 0
    warnings.simplefilter("ignore")
    for number in range(given.first, given.first + given.count):
        name, seed, result, seconds = outcome(number)
        failed += result not in ("passed", "refused")
        if result not in ("passed", "refused") or seconds > 10:
            print(f"{number}, {name}({seed}), {seconds:.0f} s: {result}", flush=True)
    print(f"{given.count} problems, {failed} failed")
    sys.exit(bool(failed))

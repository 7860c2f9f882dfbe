"""The command for users with a GPU, on the second device of a stand-in."""

import os
import subprocess
import sys
import textwrap

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.slow


def run(standin, code):
    script = "import standin, sys, torch\nfrom benchmarks.device import __main__, checks\n" + textwrap.dedent(code)
    path = {"PYTHONPATH": os.pathsep.join(map(str, (standin, ROOT)))}
    return subprocess.run([sys.executable, "-B", "-c", script], env=os.environ | path, capture_output=True, text=True)


def test_all_checks_pass(standin):
    pytest.importorskip("qpth")
    done = run(standin, "sys.exit(__main__.main(['--device=gpu:1', '--scale=0.0001']))")
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("passed") == 7 and "A fit of 1,000 rows" in done.stdout


def test_a_wait_a_stray_tensor_and_a_wrong_value_each_fail(standin):
    done = run(
        standin,
        """
        forward = checks.ShapeConstrainedLayer.forward
        faults = lambda X: X * float(X.max() > 0), lambda X: X + torch.zeros(X.shape), lambda X: X * (1 + X.is_cpu)
        for fault in faults:
            checks.ShapeConstrainedLayer.forward = lambda layer, X, *rest: forward(layer, fault(X), *rest)
            __main__.passes(checks.layers, torch.device("gpu:1"))
        """,
    )
    for message in ("waits for the device", "on the same device", "from the CPU's result"):
        assert message in done.stdout, done.stdout + done.stderr

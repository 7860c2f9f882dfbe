"""The tutorials, and the code in the README, the docs and the docstrings. Run with -m manual."""

import doctest
import re
import runpy
import sys

import matplotlib
import pytest

from benchmarks.publish import pages
from tests.helpers import ROOT, torchrun
from torchmaxmod.basis import hat_basis
from torchmaxmod.constraints import base

pytestmark = [pytest.mark.manual, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
matplotlib.use("Agg")
SCRIPT = ROOT / "tutorials" / "training_script.py"
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [page for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))] if CODE.search(page.read_text())]
OUTCOMES = {
    "quickstart": "5 of 20 inputs active",
    "concave_objective": r"best point \(0\.[34]\d, 0\.[67]\d\)",
    "monotone_cost": r"at cost (5\d|60)",
    "demand": r"RMSE [2-5]\.\d on new customers",
    "conditional_distribution": r"quantiles: [3-7]%, 2[2-9]%, 7[2-8]%, 9[3-8]%",
    "dose_response": r"median lethal dose [345]\.\d mg/l",
    "growth_chart": r"curves: [234]%, (9|10|11)%, (49|50|51)%, (89|90|91)%, 9[678]%",
    "claims": r"expected total is (0\.9[789]|1\.0[0123]) times",
    "simulator": r"differ by at most 0\.00\d",
    "epidemic": r"RMSE 0\.00\d+ on runs left out, and 0\.00",
    "deep_kernel": r"RMSE 0\.0\d+; 90% intervals hold (8[789]|9[012])%",
    "credit": r"log loss 0\.[34]",
    "active_learning": r"32 runs: RMSE 0\.0[01]",
    "epochs_as_fidelity": r"^1?\d\d\d epochs find a loss of 0\.2[0-4]; the grid's 3200 find 0\.2[01]",
    "tuning_with_ax": r"5\d\d a second",
    "pictures": "^$",
    "gallery": "^$",
    "training_script": r"epoch 5: [1-9]\d knots, RMSE 0.0[01]",
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["tutorial"])


def assert_pictures_are_in_the_manual(folder):
    assert all((ROOT / "docs" / "images" / path.relative_to(folder)).exists() for path in folder.rglob("*.png"))


@pytest.mark.parametrize("path", sorted((ROOT / "tutorials").glob("*.py")), ids=lambda path: path.stem)
def test_tutorial(path, capsys, tmp_path):
    runpy.run_path(str(path), run_name="__main__")
    assert re.search(OUTCOMES[path.stem], capsys.readouterr().out)
    assert_pictures_are_in_the_manual(tmp_path)


def test_a_resumed_run_under_torchrun_ends_where_one_process_does(tmp_path, capsys):
    runpy.run_path(str(SCRIPT), run_name="__main__")
    alone = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    outputs = [torchrun(SCRIPT, "--epochs", epochs, "--checkpoint", "two.pt", cwd=tmp_path) for epochs in (3, 6)]
    assert outputs[1].startswith("epoch 3")
    assert [float(line.split()[-1]) for line in "".join(outputs).splitlines()] == pytest.approx(alone, abs=5e-3)


def test_the_deep_kernel_resumes_under_torchrun_to_the_same_model(tmp_path):
    def run(epochs, checkpoint):
        return torchrun(
            SCRIPT.with_stem("deep_kernel"),
            "--epochs",
            epochs,
            "--checkpoint",
            checkpoint,
            "--device",
            "cpu",
            cwd=tmp_path,
        )

    straight, _, resumed = run(4, "straight.pt"), run(2, "stopped.pt"), run(4, "stopped.pt")
    assert resumed.startswith("epoch 2") and straight.endswith(resumed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, capsys, tmp_path):
    if "ax" in page.stem.split("_"):
        pytest.importorskip("ax")
    if page.stem == "simulator":
        pytest.importorskip("uqtestfuns")
    code = "\n".join(CODE.findall(page.read_text()))
    exec(compile(code, str(page), "exec"), {"__name__": "__main__"})  # an error or a warning of ours fails it
    if page.parent.name == "tutorials":
        assert re.search(OUTCOMES[page.stem], capsys.readouterr().out) and (tmp_path / f"{page.stem}.png").exists()
    assert_pictures_are_in_the_manual(tmp_path)


@pytest.mark.parametrize("module", [hat_basis, base])
def test_docstrings(module):
    result = doctest.testmod(module)
    assert result.attempted and not result.failed


def test_the_published_figures_are_those_of_the_results():
    for path, text in pages.rendered().items():
        assert path.read_text() == text, f"{path.name} differs from what benchmarks/publish writes."

import functools
import importlib.util
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import torch
from filelock import FileLock

from benchmarks.problems import table

DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--device", default="cuda" if torch.cuda.is_available() else "cpu")


def pytest_configure(config):
    torch.set_num_threads(1)  # the problems are small


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(params=["daqp", "qpth"])
def solver(request):
    if request.param == "qpth" and importlib.util.find_spec("qpth") is None:
        pytest.skip("qpth is not installed")
    return request.param


@pytest.fixture(scope="session")
def shared_table():
    if not DATA.exists():
        pytest.skip("the data sets are not part of the repository")
    return functools.partial(table, DATA)


@pytest.fixture(scope="session")
def standin():
    """The folder of a module that gives torch two devices with CUDA's rules. Import it in a process of its own."""
    if not (folder := DATA.parent / "standin_device").exists():
        pytest.skip("the stand-in for a GPU is not part of the repository")
    # The first import compiles it, which two workers must not do at once.
    with FileLock(Path(tempfile.gettempdir()) / "standin.lock"):
        subprocess.run([sys.executable, "-B", "-c", "import standin"], cwd=folder, check=True)
    return folder

import functools
import importlib.util
from pathlib import Path

import pytest
import torch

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

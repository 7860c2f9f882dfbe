import pytest
import torch

from tests.fitting import two_devices, two_ranks
from tests.helpers import close, torchrun
from torchmaxmod.common import settings


@pytest.mark.slow
def test_two_ranks_match_one_process(tmp_path, monkeypatch):
    monkeypatch.setattr(settings, "SEARCH_ROWS", 400)  # so that most rows count through their sums alone
    torchrun("-m", "tests.fitting.two_ranks", tmp_path, 400)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    alone = two_ranks.fit_rows(slice(None), None)
    for rank in (first, second):
        for noise in (name for name in alone if name != "loss"):
            print(f"{noise}: largest difference {(rank[noise][0] - alone[noise][0]).abs().max():.1e}")
            close(rank[noise][0], alone[noise][0], 1e-6)
            assert rank[noise][1] == alone[noise][1]
            close(rank[noise][2], first[noise][2], 1e-9)
            # One process draws on finer knots, and so from other random numbers.
            close((rank[noise][2] / alone[noise][2]).mean(), 1.0, 0.2)
        close(rank["loss"], alone["loss"], 1e-6)
    assert torch.equal(first["layer"], second["layer"])
    for name, (rounds, values, knots) in first["grown"].items():
        assert rounds and torch.equal(values, second["grown"][name][1]) and knots.max() == 1
    accumulated = two_ranks.train_layer([slice(0, None, 2), slice(1, None, 2)], lambda layer: layer)
    close(first["layer"], accumulated, 1e-6)


@pytest.mark.slow
def test_each_rank_may_have_a_device_of_its_own(tmp_path, monkeypatch, standin):
    torchrun("-m", "tests.fitting.two_devices", tmp_path, standin)
    monkeypatch.setattr(settings, "SEARCH_ROWS", 300)
    alone = two_devices.fits(slice(None), torch.device("cpu"), None)
    for rank in range(2):
        for name, values in torch.load(tmp_path / f"{rank}.pt").items():
            close(values / alone[name], 1.0, 1e-3)

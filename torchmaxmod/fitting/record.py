"""A scheduler's state as bytes, which every kind of checkpoint takes however much the state has grown."""

import dataclasses
import io

import torch
from torch import Tensor

from torchmaxmod.layers.base import basis_of, described
from torchmaxmod.maxmod.history import History, Move, Round, Trial


def packed(history: History, rows: tuple[Tensor, ...]) -> bytes:
    rounds = [
        vars(each) | {"moves": list(map(dataclasses.asdict, each.moves)), "basis": described(each.basis)}
        for each in history
    ]
    trials = list(map(dataclasses.asdict, history.trials))
    torch.save(
        {"rounds": rounds, "trials": trials, "stopped": history.stopped, "rows": tuple(rows)}, file := io.BytesIO()
    )
    return file.getvalue()


def unpacked(record: bytes) -> tuple[History, tuple[Tensor, ...]]:
    stored = torch.load(io.BytesIO(record), "cpu", weights_only=True)
    rounds = [
        Round(**each | {"moves": tuple(Move(**move) for move in each["moves"]), "basis": basis_of(each["basis"])})
        for each in stored["rounds"]
    ]
    trials = [Trial(**each) for each in stored.get("trials", ())]  # Format 8 has none.
    return History(tuple(rounds), stored["stopped"], trials), stored["rows"]

"""Reading and writing the container of a saved model, so that a good file is never lost."""

import contextlib
import hashlib
import io
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.errors import FileFormatError

FORMAT = "torchmaxmod"
VERSION = 10

File: TypeAlias = str | os.PathLike | IO[bytes]


def write(file: File, content: dict[str, Any], check: Callable[[dict[str, Any]], object]) -> None:
    """Write `content`, once it has been read back and has passed `check`."""
    content, buffer = _plain(content), io.BytesIO()
    torch.save({"format": FORMAT, "version": VERSION, "digest": _digest(content, repr), "content": content}, buffer)
    buffer.seek(0)
    try:
        check(read(buffer))
    except Exception as error:
        raise FileFormatError(f"Nothing was saved, since the model would not load again: {error}") from error
    if not isinstance(file, str | os.PathLike):
        file.write(buffer.getbuffer())
        return
    target = Path(os.path.realpath(file))  # a link stays a link
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {file}: its folder does not exist. Create it first.")
    scratch = target.with_name(f".{target.name[:64]}.{uuid.uuid4().hex}")
    try:
        with open(scratch, "xb") as opened:
            if target.exists():  # before any row is in it
                shutil.copymode(target, scratch)
            opened.write(buffer.getbuffer())
            opened.flush()
            os.fsync(opened.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def read(file: File) -> dict[str, Any]:
    """The content of a file of any format so far."""
    name = file if isinstance(file, str | os.PathLike) else "The file"
    damaged = f"{name} is damaged, or is not a saved model. Restore it from a copy, or save the model again."
    data = Path(file).read_bytes() if isinstance(file, str | os.PathLike) else file.read()
    for allowed in (contextlib.nullcontext, _numpy_scalars):
        try:
            with allowed():
                stored = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
            break
        except Exception as error:  # torch.load has no error type of its own
            cause = error
    else:
        raise FileFormatError(damaged) from cause
    if not isinstance(stored, dict) or stored.get("format") != FORMAT or not isinstance(stored.get("version"), int):
        raise FileFormatError(f"{name} was not written by save. For a state dict, use load_state_dict.")
    if stored["version"] > VERSION:
        raise FileFormatError(
            f"{name} has format {stored['version']}, which is newer than {VERSION}. Upgrade torchmaxmod."
        )
    if not any(stored.get("digest") == _digest(stored.get("content"), text) for text in (repr, _as_numpy1, _as_numpy2)):
        raise FileFormatError(damaged)
    return _plain(stored["content"])


def _numpy_scalars() -> contextlib.AbstractContextManager:
    """Format 1 kept NumPy's scalars where it was given them. Rebuilding one runs no code from the file."""
    scalar = np.float64(0).__reduce__()[0]
    kinds = [type(np.dtype(code)) for code in "?bhilqBHILQefdU"]
    names = [(scalar, f"numpy.{package}.multiarray.scalar") for package in ("core", "_core")]
    return torch.serialization.safe_globals([*names, np.dtype, *kinds])  # type: ignore[list-item]


def _as_numpy1(value: Any) -> str:
    if not isinstance(value, np.generic):
        return repr(value)
    return repr(str(value)) if isinstance(value, np.str_) else str(value)


def _as_numpy2(value: Any) -> str:
    if not isinstance(value, np.generic):
        return repr(value)
    name = "str_" if isinstance(value, np.str_) else value.dtype.name
    return f"np.{value}_" if name == "bool" else f"np.{name}({_as_numpy1(value)})"


def _digest(value: Any, text: Callable[[Any], str]) -> str:
    """A checksum, since torch.load reads a tensor with flipped bits without complaint."""
    if isinstance(value, Tensor):
        array = value.detach().contiguous().numpy()
        data = f"{array.dtype.name}{array.shape}".encode() + array.tobytes()
    elif isinstance(value, dict):
        data = _digest(list(value.items()), text).encode()
    else:
        data = (
            "".join(_digest(item, text) for item in value) if isinstance(value, list | tuple) else text(value)
        ).encode()
    return hashlib.sha256(data).hexdigest()


def _plain(value: Any) -> Any:
    """With built-in values and tensors on the CPU alone."""
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return value.detach().cpu().clone() if isinstance(value, Tensor) else value

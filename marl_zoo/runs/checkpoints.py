"""A checkpoint's bytes. Loading runs no code, so saving refuses whatever would need some."""

import io
import pickle
import zipfile
from collections import OrderedDict
from typing import Any

import numpy as np
import torch

from marl_zoo.errors import InputError

# What NumPy's numbers and their arrays are rebuilt from. Arrays of objects stay refused.
_NUMPY: list[Any] = [
    np.float64().__reduce__()[0],
    np.zeros(0).__reduce__()[0],
    np.ndarray,
    np.dtype,
    *{type(np.dtype(code)) for code in "?" + np.typecodes["AllInteger"] + np.typecodes["AllFloat"]},
]


class ForeignObjectError(Exception):
    """The file is whole, but holds objects of the classes that the message names."""


def encode(content: dict[str, Any]) -> memoryview:
    return _saved({key: storable(value, key) for key, value in content.items()}).getbuffer()


def decode(data: bytes) -> Any:
    if zipfile.ZipFile(io.BytesIO(data)).testzip():
        raise ValueError("a checksum is wrong")
    with torch.serialization.safe_globals(_NUMPY):
        try:
            return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            names = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(data))
            raise ForeignObjectError(", ".join(sorted(names)) or "other objects") from error


def storable(value: Any, name: str) -> Any:
    """`value` with Python's numbers for NumPy's. Refuses, by name, what could not be loaded."""
    if isinstance(value, np.float64 | np.integer | np.bool_ | np.str_):
        return value.item()  # A float32 is kept as it is: a float would round differently.
    if value is None or type(value) in (bool, int, float, str, torch.Tensor):
        return value
    if type(value) in (dict, OrderedDict):
        return {storable(k, name): storable(v, f"{name}.{k}") for k, v in value.items()}
    if type(value) in (list, tuple):
        return type(value)(storable(item, name) for item in value)
    # torch's optimisers take an array in a parameter's state for a list, and fail to restore it.
    if (isinstance(value, np.ndarray) and ".optimizer.state." in name) or not _loads_back(value):
        raise InputError(
            f"{name.removeprefix('trainer.')} is of type {type(value).__name__}, which could not "
            "be loaded back from a checkpoint. Keep it as tensors, numbers, lists or dicts."
        )
    return value


def _loads_back(value: Any) -> bool:
    try:
        decode(_saved(value).getvalue())
    except (ForeignObjectError, pickle.PickleError, TypeError, AttributeError):
        return False
    return True


def _saved(content: Any) -> io.BytesIO:
    torch.save(content, data := io.BytesIO())
    return data

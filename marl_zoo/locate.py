"""Finding a user's class or function by its dotted name."""

import importlib
from typing import Any

from marl_zoo.errors import InputError, suggest


def locate(name: str, setting: str) -> Any:
    """The callable called `name`, such as "my_file.MyClass". Errors mention `setting`."""
    home, _, attribute = str(name).rpartition(".")
    if not all(word.isidentifier() for word in [*home.split("."), attribute]):
        raise InputError(f"{setting} must look like my_file.MyClass, not {name!r}.")
    try:
        module = importlib.import_module(home)
    except ModuleNotFoundError as error:
        raise InputError(
            f"{setting}: cannot import {home} ({error}). Run from the folder that holds it, "
            "add that folder to PYTHONPATH, or install it."
        ) from error
    if not callable(found := getattr(module, attribute, None)):
        hint = suggest(attribute, dir(module))
        raise InputError(f"{setting}: {home} has no class or function {attribute!r}.{hint}")
    return found

"""Hydra's errors, in words that say what to type."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import yaml
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from marl_zoo._commands import CONF
from marl_zoo.errors import InputError, missing_extra, suggest

_PLUGINS = {"hydra/launcher": ("joblib", "submitit"), "hydra/sweeper": ("optuna",)}


@contextmanager
def explained(arguments: Sequence[str] = ()) -> Iterator[None]:
    """Turn Hydra's errors about these arguments into InputError."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Makes Hydra raise them instead of printing them.
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise _explain(error, arguments) from error


def _explain(error: Exception, arguments: Sequence[str]) -> InputError:
    text = str(error).strip()
    cause = error.__cause__ or error.__context__
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        if (extra := option.partition("_")[0]) in _PLUGINS.get(group, ()):
            return missing_extra(f"Hydra's {extra} {group.removeprefix('hydra/')}", extra)
        options = ", ".join(error.options)
        hint = suggest(option, error.options)
        return InputError(f"{group} has no option {option!r}.{hint} The options: {options}.")
    if isinstance(error, MissingMandatoryValue):
        return InputError(f"{error.full_key} must be given: add {error.full_key}=...")
    if isinstance(error, OverrideParseException):
        return InputError(
            f"Cannot read {error.override!r}. Write key=value; quote odd values as \"key='a(b)'\"."
        )
    if unknown := re.search(r"Could not override '([^']+)'", text):
        return InputError(_own_key(unknown[1], arguments) or _unknown_key(unknown[1]))
    if isinstance(cause, OmegaConfBaseException):
        return InputError(f"{text.splitlines()[0]}: {str(cause).splitlines()[0]}.")
    return InputError(text.split("\n\nConfig search path")[0].split("\n    full_key")[0])


def _own_key(key: str, arguments: Sequence[str]) -> str | None:
    """For a key in a group where the user has chosen a class or an option of their own."""
    typed = dict(argument.partition("=")[::2] for argument in arguments)
    group, _, name = key.partition(".")
    if not name or group not in typed or not (CONF / group / "custom.yaml").exists():
        return None
    built_in = {path.stem for path in (CONF / group).glob("*.yaml")} - {"custom"}
    if set(typed[group].split(",")) <= built_in:
        return None
    return (
        f"{key} is not in the config of your own {group}. To pass it as an argument, "
        f"write +{key}={typed.get(key, '...')}"
    )


def _unknown_key(key: str) -> str:
    homes: dict[str, list[str]] = {}
    for path in sorted(CONF.glob("*/*.yaml")):
        group = path.parent.name
        body = yaml.safe_load(path.read_text())
        own = body.get(group, {}) if "defaults" in body or group in body else body
        homes.setdefault(group, [])
        for name in own:
            homes.setdefault(f"{group}.{name}", []).append(f"{group}={path.stem}")
    if homes.get(key):
        return f"{key} belongs to {' or '.join(homes[key])}, which this command does not select."
    for name, body in yaml.safe_load((CONF / "config.yaml").read_text()).items():
        homes |= {f"{name}.{part}": [] for part in body} if isinstance(body, dict) else {name: []}
    same_end = [name for name in homes if name.endswith(f".{key}")]
    hint = f" Did you mean {same_end[0]!r}?" if same_end else suggest(key, homes)
    return f"There is no setting {key}.{hint} For an argument of your own class, write +{key}=..."

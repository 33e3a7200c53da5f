"""From the command line, through Hydra, to a plain config."""

import hashlib
import json
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from marl_zoo._commands.schema import Schema
from marl_zoo.errors import InputError, missing_extra, suggest

_PACKAGE = Path(__file__).parents[1]
FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

# Giving one of these keys means this option of its group.
_IMPLIED = {
    "graph.path": "graph=file",
    "env.make": "env=pettingzoo",
    **{
        f"{group}._target_": f"{group}=custom"
        for group in ("graph", "env", "policy", "oracle", "value", "optimizer")
    },
}
_PATHS = ("graph.path", "graph.nodes_path", "hydra.run.dir", "hydra.sweep.dir")


def usage(name: str, about: str) -> str:
    """The help text. Hydra's own takes a second, as it composes the whole config."""
    groups = [
        f"  {group.name}: {' '.join(sorted(path.stem for path in group.glob('*.yaml')))}"
        for group in sorted(FOLDER.iterdir())
        if group.is_dir()
    ]
    return "\n".join(
        [
            f"usage: marl-zoo {name} [group=option ...] [key=value ...]\n\n{about}\ngroups:",
            *groups,
            "\nkeys include: seed, scale.agents, scale.epochs, scale.directions, graph.path,",
            "  graph.nodes_path, env.horizon, oracle.delta, optimizer.lr, backend, device",
        ]
    )


def complete(arguments: Sequence[str]) -> list[str]:
    """Quote paths for Hydra's grammar, and add the group options that keys imply."""
    keys = [argument.partition("=")[0] for argument in arguments]
    sweep = bool({"-m", "--multirun"} & set(arguments))
    result = []
    for key, argument in zip(keys, arguments, strict=True):
        text = argument.partition("=")[2]
        if key in _IMPLIED and _IMPLIED[key].partition("=")[0] not in keys:
            result.append(_IMPLIED[key])
        if key in _PATHS and text not in ("", "null") and text[0] not in "'\"":
            argument = f"{key}={_quoted(text, sweep and key.startswith('graph'), key)}"
        result.append(argument)
    return result


def _quoted(text: str, swept: bool, key: str) -> str:
    if key.startswith("graph") and Path(text).exists():
        text, swept = text.replace("${", r"\${"), False
    paths = text.split(",") if swept else [text]
    escaped = (re.sub(r"(\\*)('|$)", r"\1\1\2", path).replace("'", r"\'") for path in paths)
    return ",".join(f"'{os.path.expanduser(path)}'" for path in escaped)  # noqa: PTH111


def compose(overrides: Sequence[str]) -> dict[str, Any]:
    """The plain config that `train` would use."""
    with explained(), hydra.initialize_config_dir(str(FOLDER), version_base="1.3"):
        settings = hydra.compose("config", complete(overrides), return_hydra_config=True)
        HydraConfig.instance().set_config(settings)
        return plain(settings)


def plain(settings: DictConfig) -> dict[str, Any]:
    with explained():
        config = _resolved(settings, throw_on_missing=True)
    _refuse_added_keys(config, Schema(), "")
    typed = HydraConfig.get().overrides.task
    if any(text.startswith("scale.agents=") for text in typed) and "agents" not in config["graph"]:
        print(
            "note: scale.agents has no effect on this graph, whose size is fixed.", file=sys.stderr
        )
    return config


def _resolved(settings: DictConfig, **options: Any) -> dict[str, Any]:
    own = OmegaConf.masked_copy(settings, [str(key) for key in settings if key != "hydra"])
    return cast(dict[str, Any], OmegaConf.to_container(own, resolve=True, **options))


def _refuse_added_keys(config: dict[str, Any], schema: Any, prefix: str) -> None:
    """Hydra lets `+key=value` past the schema, where it would do nothing."""
    known = [field.name for field in fields(schema)]
    for key in config.keys() - known:
        raise InputError(f"There is no setting {prefix}{key}.{suggest(key, known)}")
    for key in known:
        if key not in config:
            raise InputError(f"The setting {prefix}{key} cannot be removed.")
        if is_dataclass(getattr(schema, key)):
            _refuse_added_keys(config[key], getattr(schema, key), f"{key}.")


@contextmanager
def explained() -> Iterator[None]:
    """Turn Hydra's errors into InputError."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Makes Hydra raise them instead of printing them.
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise _explain(error) from error


def _explain(error: Exception) -> InputError:
    text, cause = str(error).strip(), error.__cause__ or error.__context__
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        if group == "hydra/launcher" and (extra := option.partition("_")[0]) in (
            "joblib",
            "submitit",
        ):
            return missing_extra(f"Hydra's {extra} launcher", extra)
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
        return InputError(_unknown_key(unknown[1]))
    if isinstance(cause, OmegaConfBaseException):
        return InputError(f"{text.splitlines()[0]}: {str(cause).splitlines()[0]}.")
    return InputError(text.split("\n\nConfig search path")[0].split("\n    full_key")[0])


def _unknown_key(key: str) -> str:
    homes: dict[str, list[str]] = {}
    for path in sorted(FOLDER.glob("*/*.yaml")):
        group, body = path.parent.name, yaml.safe_load(path.read_text())
        own = body.get(group, {}) if "defaults" in body or group in body else body
        homes.setdefault(group, [])
        for name in own:
            homes.setdefault(f"{group}.{name}", []).append(f"{group}={path.stem}")
    if homes.get(key):
        return f"{key} belongs to {' or '.join(homes[key])}, which this command does not select."
    for name, body in yaml.safe_load((FOLDER / "config.yaml").read_text()).items():
        homes |= {f"{name}.{part}": [] for part in body} if isinstance(body, dict) else {name: []}
    same_end = [name for name in homes if name.endswith(f".{key}")]
    hint = f" Did you mean {same_end[0]!r}?" if same_end else suggest(key, homes)
    return f"There is no setting {key}.{hint} For an argument of your own class, write +{key}=..."


@contextmanager
def tidy(folder: Path) -> Iterator[None]:
    """Hydra makes the folder before anything is checked; a refused job leaves none behind."""
    try:
        yield
    finally:
        if not any(text.startswith("hydra.run.dir") for text in HydraConfig.get().overrides.hydra):
            with suppress(OSError):
                folder.rmdir()


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:8]


def _run_name(*, _root_: DictConfig) -> str:
    """The main choices, and a digest of every setting and of the network files."""
    config, contents = _resolved(_root_), []
    for key in ("path", "nodes_path"):
        with suppress(OSError, TypeError, KeyError):  # Reading the graph will say what is wrong.
            if Path(config["graph"][key]).is_file():
                with Path(config["graph"][key]).open("rb") as file:
                    contents.append(hashlib.file_digest(file, "sha256").hexdigest())
    choices = _root_.hydra.runtime.choices
    words = [str(choices[group]).replace("/", "_") for group in ("env", "graph", "oracle", "value")]
    return "-".join([*words, f"seed{config.get('seed')}", _digest(config, contents)])


def _sweep_name() -> str:
    """Hydra caches this for the jobs. Its own settings, such as the launcher, do not count."""
    typed = [text for text in sys.argv[1:] if "=" in text and not text.startswith("hydra")]
    return f"sweep-{_digest(typed)}"


def _by_oracle(unshared: float, shared: float) -> float:
    choice = HydraConfig.get().runtime.choices["oracle"]
    return unshared if choice in ("one_point", "residual") else shared


ConfigStore.instance().store("schema", Schema)
OmegaConf.register_new_resolver("run_name", _run_name, replace=True)
OmegaConf.register_new_resolver("sweep_name", _sweep_name, replace=True, use_cache=True)
OmegaConf.register_new_resolver("by_oracle", _by_oracle, replace=True)

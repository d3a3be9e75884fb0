"""What the commands share: Hydra, checked configs, and one-line errors."""

import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from krosbl_torch.errors import KroSBLError, KroSBLWarning, require, require_choice

Config = dict[str, Any]

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

_GROUPS = ("data", "experiment")
_FREE_SECTIONS = ("data", "names", "options", "vary")  # their keys are checked where they are used
_PATH_KEYS = ("input", "output", "picture", "resume", "data.path", "data.design")
_USER_ERRORS = (
    KroSBLError,
    OSError,
    HydraException,
    OmegaConfBaseException,
    yaml.YAMLError,
)


def launch(name: str, task: Callable[[Config], None]) -> None:
    """Run `task` on conf/<name>.yaml with the command line's overrides."""

    def run(config: DictConfig) -> None:
        plain: Any = OmegaConf.to_container(config, resolve=True)
        defaults: Any = OmegaConf.to_container(OmegaConf.load(CONF / f"{name}.yaml"))
        groups = [
            group
            for entry in defaults.pop("defaults")
            if isinstance(entry, dict)
            for group in entry
        ]
        _check(plain, defaults, groups, name)
        task(plain)

    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach the handler below
    warnings.formatwarning = _format_warning
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may hold what the terminal cannot
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        sys.argv[1:] = [_override(argument, name) for argument in sys.argv[1:]]
        hydra.main(str(CONF), name, version_base="1.3")(run)()
    except UnicodeDecodeError as error:
        sys.exit(f"error: a config file is not UTF-8 text, so save it as that ({error})")
    except _USER_ERRORS as error:
        message = str(error).split("Config search path")[0]
        sys.exit(f"error: {' '.join(message.split())}")
    except KeyboardInterrupt:
        sys.exit(130)


def job_folder(output: str | Path | None, default: Path) -> Path:
    """Return the folder for results. Each job of a multirun gets its own."""
    hydra_config = HydraConfig.get()
    if hydra_config.mode != RunMode.MULTIRUN:
        return default if output is None else Path(output)
    if output is None:
        return Path(hydra_config.runtime.output_dir)
    return Path(output) / str(hydra_config.job.num)


def _override(argument: str, command: str) -> str:
    """Let Hydra take any key, which `_check` judges better, and any path as it is typed."""
    match = re.fullmatch(r"(\+*)([A-Za-z_][\w.]*)=(.*)", argument, re.DOTALL)
    if not match or match[2].startswith("hydra"):
        return argument
    _, key, value = match.groups()
    if key in _GROUPS and command != "estimate" and not value.startswith("{"):
        return _group_override(key, value, command)
    if value.startswith("[") and not _parses(value):
        value = f"[{','.join(_quoted(item.strip()) for item in value[1:-1].split(','))}]"
    elif (
        value not in ("null", "")
        and value[0] not in "'\""
        and (key in _PATH_KEYS or not _parses(value))
    ):
        several = "," in value and {"-m", "--multirun"} & set(sys.argv)
        value = ",".join(map(_quoted, value.split(","))) if several else _quoted(value)
    return f"++{key}={value}"


def _group_override(key: str, value: str, command: str) -> str:
    group = key if key == "data" else f"{command}_{key}"
    if not any(argument.startswith(("--config-dir", "-cd")) for argument in sys.argv):
        for choice in value.split(","):
            require_choice(key, choice, sorted(path.stem for path in (CONF / group).glob("*.yaml")))
    return f"{group}={value}"


def _parses(value: str) -> bool:
    try:
        OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return False
    return True


def _quoted(text: str) -> str:
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), text) + "'"


def _check(
    config: Mapping[str, Any],
    defaults: Mapping[str, Any],
    groups: list[str],
    command: str,
    prefix: str = "",
) -> None:
    """Hold a config to the keys of the command's own, and to its switches and sections."""
    extra = [key for key in _GROUPS if any(group.endswith(key) for group in groups)]
    for key in config:
        require_choice("config key", f"{prefix}{key}", [prefix + k for k in (*defaults, *extra)])
    for key, default in defaults.items():
        name, value = prefix + key, config.get(key)
        require(
            key in config, f"the config lacks {name}: begin it with `defaults: [{command}, _self_]`"
        )
        if isinstance(default, bool):
            require(isinstance(value, bool), f"{name} must be true or false, not {value!r}")
        elif isinstance(default, Mapping):
            require(isinstance(value, Mapping), f"{name} must be a section of keys, not {value!r}")
            if name not in _FREE_SECTIONS:
                _check(config[key], default, [], command, f"{name}.")


_default_format = warnings.formatwarning


def _format_warning(
    message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any
) -> str:
    if issubclass(category, KroSBLWarning):
        return f"warning: {message}\n"
    return _default_format(message, category, *args, **kwargs)

"""The shipped configs, and holding a user's config to their keys."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from krosbl_torch.core.errors import require, require_choice

Config = dict[str, Any]

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def groups(command: str) -> dict[str, Path]:
    """Map each key that chooses a preset, as in experiment=paper, to the folder of its presets."""
    experiments = CONF / f"{command}_experiment"
    return {"data": CONF / "data", "experiment": experiments} if experiments.is_dir() else {}


def completed(config: Config, command: str) -> Config:
    """Check the keys of `config`, and give those that it lacks their defaults.

    So a config that was written out in full still runs once the command has gained a key.
    """
    require(config, f"the config is empty: begin it with `defaults: [{command}, _self_]`")
    defaults: Any = OmegaConf.to_container(OmegaConf.load(CONF / f"{command}.yaml"))
    del defaults["defaults"]
    if groups(command):
        defaults["data"] = {}
    return _at_home(_section(config, defaults, ""))


def _section(config: Config, defaults: Config, prefix: str) -> Config:
    for key in config:
        if key not in defaults:
            _refuse(key, {**defaults, **config}, list(defaults), prefix)
    section = dict(config)
    for key, default in defaults.items():
        name, value = prefix + key, section.setdefault(key, default)
        if isinstance(default, bool):
            require(isinstance(value, bool), f"{name} must be true or false, not {value!r}")
        elif isinstance(default, dict):
            require(isinstance(value, dict), f"{name} must be a section of keys, not {value!r}")
            if default:  # the keys of a section that is empty by default are checked where used
                section[key] = _section(value, default, f"{name}.")
    return section


def _refuse(key: str, section: Config, known: list[str], prefix: str) -> None:
    """Suggest the same key in an inner section, as data.K_I for K_I, or else a similar one."""
    inner = _keys({name: section[name] for name in known}, prefix)
    homes = " or ".join(repr(name) for name in inner if name.endswith(f".{key}"))
    require(not homes, f"unknown config key {f'{prefix}{key}'!r}. Did you mean {homes}?")
    require_choice("config key", f"{prefix}{key}", [prefix + name for name in known])


def _keys(section: Mapping[str, Any], prefix: str) -> Iterator[str]:
    for key, value in section.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")


def _at_home(value: Any) -> Any:
    """Expand a leading ~/, which neither YAML nor every shell does after an equals sign."""
    if isinstance(value, dict):
        return {key: _at_home(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_at_home(item) for item in value]
    if isinstance(value, str) and value.startswith(("~/", f"~{os.sep}")):
        return str(Path(value).expanduser())
    return value

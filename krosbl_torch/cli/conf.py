"""The shipped configs: their presets, the check of a user's keys, and the text of `--help`."""

import os
import re
import textwrap
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from krosbl_torch.core.errors import require, require_choice
from krosbl_torch.models.checkpoints import dotted

Config = dict[str, Any]

_PACKAGE = Path(__file__).resolve().parents[1]
# The configs lie inside an installed package, and beside the package in a checkout.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

# This text ends the help of every command.
_FLAGS = """\
Flags:
  -m key=a,b                       run once for each value
  --cfg job                        print the config, and do not run
  --config-dir . --config-name my  use my.yaml, which begins `defaults: [{command}, _self_]`
  -sc install=bash                 print a script for tab completion, to `eval`; or zsh, fish
  --hydra-help                     Hydra's other flags"""


def groups(command: str) -> dict[str, Path]:
    """Map each key that chooses a preset, as in experiment=paper, to the folder of its presets.

    These are Hydra's config groups. The result is empty for `estimate`, which has no presets.
    """
    experiments = CONF / f"{command}_experiment"
    return {"data": CONF / "data", "experiment": experiments} if experiments.is_dir() else {}


def completed(config: Config, command: str) -> Config:
    """Check the keys of `config`, and give those that it lacks their defaults.

    So a config that was written out in full still runs once the command has gained a key. A
    leading ~/ in any value is expanded.
    """
    require(config, f"the config is empty: begin it with `defaults: [{command}, _self_]`")
    defaults = read(CONF / f"{command}.yaml")
    if groups(command):
        # The keys under `data` depend on its preset, so they are checked where they are used.
        defaults["data"] = {}
    return _expand_home(_with_defaults(config, defaults, ""))


def read(path: Path) -> Config:
    """Return the keys of one YAML file, without those that its `defaults` list would bring in."""
    config: Any = OmegaConf.to_container(OmegaConf.load(path))
    return {key: value for key, value in config.items() if key != "defaults"}


def _with_defaults(config: Config, defaults: Config, prefix: str) -> Config:
    """Return one section of a config with its missing keys filled in, and likewise its sections.

    A key that `defaults` lacks is refused, and so is a value that must be a boolean or a section
    and is not. `prefix` is the section's dotted name for messages, such as "fit.".
    """
    known = {name: config.get(name, default) for name, default in defaults.items()}
    for key in (key for key in config if key not in defaults):
        # Suggest the same key in an inner section, as data.K_I for K_I, or else a similar one.
        inner_keys = " or ".join(repr(k) for k, _ in dotted(known, prefix) if k.endswith(f".{key}"))
        unknown_key = f"{prefix}{key}"
        require(not inner_keys, f"unknown config key {unknown_key!r}. Did you mean {inner_keys}?")
        require_choice("config key", unknown_key, [prefix + name for name in known])  # This raises.
    section = dict(config)
    for key, default in defaults.items():
        name = prefix + key
        value = section.setdefault(key, default)
        if isinstance(default, bool):
            require(isinstance(value, bool), f"{name} must be true or false, not {value!r}")
        elif isinstance(default, dict):
            require(isinstance(value, dict), f"{name} must be a section of keys, not {value!r}")
            if default:  # the keys of a section that is empty by default are checked where used
                section[key] = _with_defaults(value, default, f"{name}.")
    return section


def _expand_home(value: Any) -> Any:
    """Expand a leading ~/, which neither YAML nor every shell does after an equals sign."""
    if isinstance(value, dict):
        return {key: _expand_home(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_expand_home(item) for item in value]
    if isinstance(value, str) and value.startswith(("~/", f"~{os.sep}")):
        return str(Path(value).expanduser())
    return value


def help_text(command: str, description: str) -> str:
    """Return the text of `--help`: the `description`, then the keys, presets and flags."""
    paragraphs = [
        f"usage: krosbl-{command} [key=value ...]",
        description.strip(),
        "Keys, with their defaults (join a section and its key with a dot):\n"
        + _listing(CONF / f"{command}.yaml"),
    ]
    if folders := groups(command):
        # The reverse order lists data=synthetic, the default, near the top.
        for path in sorted(folders["data"].glob("*.yaml"), reverse=True):
            paragraphs.append(f"Keys under `data.` with data={path.stem}:\n{_listing(path)}")
        presets = sorted(folders["experiment"].glob("*.yaml"), key=lambda path: path.stem)
        paragraphs.append("\n".join(["Presets, as experiment=NAME:", *map(_preset, presets)]))
    return "\n\n".join([*paragraphs, _FLAGS.format(command=command)])


def _listing(path: Path) -> str:
    """Return a YAML file's text with its comments, indented and without its `defaults` list."""
    text = re.sub(r"\Adefaults:\n( .*\n)*", "", path.read_text(encoding="utf-8"))
    return textwrap.indent(text.strip(), "  ")


def _preset(path: Path) -> str:
    """Format a preset's name, and the comment with which its file opens."""
    # A first line such as "# @package _global_" is a directive to Hydra, and is skipped.
    opening = re.match(r"(# @.*\n)?(?P<comment>(?:#.*\n)*)", path.read_text(encoding="utf-8"))
    comment = re.sub(r"(?m)^# ?", "", opening["comment"] if opening else "")
    name = f"  {path.stem:16} "
    return textwrap.fill(name + comment, width=100, subsequent_indent=" " * len(name))

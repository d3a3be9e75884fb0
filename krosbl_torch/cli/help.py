"""`--help`, made from a command's docstring and the comments of its configs."""

import re
import textwrap
from pathlib import Path

from krosbl_torch.cli.conf import CONF, groups

_FLAGS = """\
Flags:
  -m key=a,b                       run once for each value
  --cfg job                        print the config, and do not run
  --config-dir . --config-name my  use my.yaml, which begins `defaults: [{command}, _self_]`
  -sc install=bash                 print a script for tab completion, to `eval`; or zsh, fish
  --hydra-help                     Hydra's other flags"""


def help_text(command: str, about: str) -> str:
    """Say what `command` does, and list its keys and presets."""
    parts = [
        f"usage: krosbl-{command} [key=value ...]",
        about.strip(),
        "Keys, with their defaults (join a section and its key with a dot):\n"
        + _keys(CONF / f"{command}.yaml"),
    ]
    if folders := groups(command):
        for path in sorted(folders["data"].glob("*.yaml"), reverse=True):
            parts.append(f"Keys under `data.` with data={path.stem}:\n{_keys(path)}")
        presets = sorted(folders["experiment"].glob("*.yaml"), key=lambda path: path.stem)
        parts.append("\n".join(["Presets, as experiment=NAME:", *map(_preset, presets)]))
    return "\n\n".join([*parts, _FLAGS.format(command=command)])


def _keys(path: Path) -> str:
    text = re.sub(r"\Adefaults:\n( .*\n)*", "", path.read_text(encoding="utf-8"))
    return textwrap.indent(text.strip(), "  ")


def _preset(path: Path) -> str:
    """A preset's name, and the comment with which it opens."""
    opening = re.match(r"(# @.*\n)?((?:#.*\n)*)", path.read_text(encoding="utf-8"))
    comment = re.sub(r"(?m)^# ?", "", opening[2] if opening else "")
    name = f"  {path.stem:16} "
    return textwrap.fill(name + comment, 100, subsequent_indent=" " * len(name))

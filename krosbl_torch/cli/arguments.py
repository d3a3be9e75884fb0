"""From the command line as it is typed to one that Hydra's grammar reads as it was meant."""

import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from krosbl_torch.cli.conf import groups
from krosbl_torch.core.errors import require_choice

_OVERRIDE = re.compile(r"\+*([A-Za-z_][\w.]*)=(.*)", re.DOTALL)
_ANY_OVERRIDE = re.compile(r"~|\+*[A-Za-z_][\w./@]*=")
_TEXT_KEY = re.compile(
    r"(.*\.)?(input|output|picture|setting|resume|start|path|design|methods?|name|names\.\w+)",
    re.DOTALL,
)
_LIST_KEY = re.compile(r"methods|vary\..*")
_SWEEP = re.compile(r"(choice|range|glob|sort|shuffle|tag)\(.*\)")
_CONFIG_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn")


def for_hydra(typed: list[str], command: str) -> list[str]:
    """Rewrite the overrides among `typed`, and gather them, since Hydra takes only one run."""
    sweeping = not {"-m", "--multirun", "hydra.mode=MULTIRUN"}.isdisjoint(typed)
    own_presets = any(argument.startswith(_CONFIG_FLAGS[:4]) for argument in typed)
    overrides, flags = [], []
    for before, argument in zip(["", *typed], typed, strict=False):
        if before in _CONFIG_FLAGS or not _ANY_OVERRIDE.match(argument):
            flags.append(argument)
        elif not (match := _OVERRIDE.fullmatch(argument)) or match[1].startswith("hydra"):
            overrides.append(argument)
        elif (folder := groups(command).get(match[1])) and not match[2].startswith("{"):
            for choice in () if own_presets else match[2].split(","):
                require_choice(match[1], choice, sorted(p.stem for p in folder.glob("*.yaml")))
            overrides.append(f"{folder.name}={match[2]}")
        else:  # with ++ Hydra takes any key, and leaves it to us to name the nearest
            overrides.append(f"++{match[1]}={_value(match[1], match[2], sweeping)}")
    return overrides + flags


def _value(key: str, value: str, sweeping: bool) -> str:
    """Quote what is a path or a name, and whatever else Hydra could not parse."""
    if key.endswith(("_shape", "spacing")) and value[:1] in "([":  # as our messages write it
        value = re.sub(r",? *\)", "]", value.replace("(", "["))
    is_text = _TEXT_KEY.fullmatch(key)
    is_list = value[:1] + value[-1:] == "[]" and (not is_text or _LIST_KEY.fullmatch(key))
    has_syntax = (
        value[:1] in ("", "'", '"')
        or (is_list and re.search(r"[\[,]\s*['\"{]|\],\[", value))
        or (sweeping and _SWEEP.fullmatch(value))
    )
    if (has_syntax or not is_text) and _parses(value):
        return value
    if is_list:
        return f"[{','.join(_quoted(item.strip()) for item in _items(value[1:-1]))}]"
    return ",".join(map(_quoted, _items(value) if sweeping else [value]))


def _items(text: str) -> list[str]:
    """Split at commas, except those within the name of a file that exists."""
    pieces, items = text.split(",") if text else [], []
    while pieces:
        lengths = range(len(pieces), 1, -1)
        count = next((n for n in lengths if os.path.lexists(",".join(pieces[:n]).strip())), 1)
        items.append(",".join(pieces[:count]))
        del pieces[:count]
    return items


def _parses(value: str) -> bool:
    try:
        OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return False
    return True


def _quoted(text: str) -> str:
    if text == "null":
        return text
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), text) + "'"

"""What the commands share: from the command line through Hydra to a task, and one-line errors.

Hydra's grammar would misread many paths, so the arguments are quoted before it sees them.

An override is an argument key=value. A multirun, or sweep, runs one job for each combination of
the values that are separated by commas. A rank is one process of distributed training (DDP).

`groups(command)` maps the keys that choose a preset, data and experiment, to the presets' folders.
Hydra needs the folder's name as the key, so experiment= is passed to it as <command>_experiment=.
"""

import io
import logging
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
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

from krosbl_torch.cli.conf import CONF, Config, completed, groups, help_text, read
from krosbl_torch.core.errors import KroSBLError, KroSBLWarning, require, require_choice
from krosbl_torch.models.checkpoints import dotted

_DEFAULT_FORMAT = warnings.formatwarning
# These errors are shown as one line, with no traceback.
_USER_ERRORS = (KroSBLError, OSError, HydraException, OmegaConfBaseException, yaml.YAMLError)
# The first pattern captures the key and the value of a plain override. The second matches the start
# of any override, including Hydra's ~key and group@package=value.
_OVERRIDE = re.compile(r"\+*(?P<key>[A-Za-z_][\w.]*)=(?P<value>.*)", re.DOTALL)
_ANY_OVERRIDE = re.compile(r"~|\+*[A-Za-z_][\w./@]*=")
# The values of these keys are paths or names, and are quoted.
_TEXT_KEY = re.compile(
    r"(.*\.)?(input|output|picture|setting|next_settings|resume|start|path|design|methods?|name"
    r"|names\.\w+)",
    re.DOTALL,
)
# These keys take a list, even where its items are paths or names.
_LIST_KEY = re.compile(r"methods|vary\..*")
# This matches a call of one of Hydra's sweep functions, such as range(1,4).
_SWEEP = re.compile(r"(choice|range|glob|sort|shuffle|tag)\(.*\)")
# Each of these flags is followed by its value. `_FOLDER_FLAGS` name a folder of the user's configs.
_FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")
_CONFIG_FLAGS = (*_FOLDER_FLAGS, "--config-name", "-cn")
# File systems limit the length of a name. So a job's name keeps only this many characters from the
# end of each swept value, and this many in all.
_MAX_VALUE_LENGTH = 40
_MAX_JOB_NAME_LENGTH = 120


def launch(
    name: str, task: Callable[[Config], None], description: str | None, outputs: Sequence[str] = ()
) -> None:
    """Run `task` on conf/<name>.yaml with the command line's overrides.

    `description` opens the help. `outputs` are the keys that name files to write, which get a name
    of their own in each job of a multirun. A job that fails does not stop the other jobs, and the
    errors are shown at the end.
    """
    typed = sys.argv[1:]
    launching_pid = os.getpid()
    failures: list[Exception] = []
    written: set[str] = set()  # the output files that the jobs so far were given

    def run(config: DictConfig) -> None:
        """Run one job, and add its error, if any, to `failures`."""
        # DDP starts its other ranks from sys.argv, and each of them quotes the arguments itself. So
        # the unquoted arguments are put back.
        sys.argv[1:] = typed
        try:
            job_config: Any = OmegaConf.to_container(config, resolve=True)
            for key in ("output", "resume", *outputs):
                path = job_config.get(key)
                is_url = re.match(r"\w\w+://", str(path))
                require(not is_url, f"{key} must be a path on this computer, not {path}")
            for key in outputs:
                if job_config.get(key) and _job_number() is not None:
                    job_config[key] = _job_file(config, key, written)
            with _printing_log():
                # `completed` refuses unknown keys, and gives the missing ones their defaults.
                task(completed(job_config, name))
        except Exception as error:  # kept for later, since Hydra would print a line of its own
            if os.getpid() != launching_pid:  # a launcher's worker process cannot add to `failures`
                raise
            failures.append(error)

    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach the handler below
    warnings.formatwarning = _format_warning
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The terminal's encoding may lack signs such as ×.
        sys.stdout.reconfigure(errors="backslashreplace")
    if {"-h", "--help"} & set(typed):
        print(help_text(name, description or ""))
        sys.exit(0)
    try:
        if {"-sc", "--shell-completion"} & set(typed):
            require(len(typed) > 1, f'name your shell: eval "$(krosbl-{name} -sc install=bash)"')
        else:
            sys.argv[1:] = for_hydra(typed, name)
        hydra.main(str(CONF), name, version_base="1.3")(run)()
    except UnicodeDecodeError as error:
        sys.exit(f"error: a config file is not UTF-8 text, so save it as that ({error})")
    except (*_USER_ERRORS, ValueError) as error:  # the last is Hydra's answer to clashing flags
        sys.exit(_message(error))
    except KeyboardInterrupt:
        sys.exit(130)  # This is the shells' status after Ctrl-C: 128 plus the number of SIGINT.
    finally:
        sys.argv[1:] = typed
    for failure in failures:
        if not isinstance(failure, _USER_ERRORS):
            raise failure
    if failures:
        sys.exit("\n".join(dict.fromkeys(map(_message, failures))))


def job_folder(output: str | Path | None, default: Path) -> Path:
    """Return the folder for results: the user's `output`, or else `default` for a single run.

    Each job of a multirun gets its own subfolder, such as 2_rule-am_seed-0 for job 2 with rule=am
    and seed=0. It lies in `output`, or else in Hydra's folder for the multirun.
    """
    name = str(output or default)
    # Python represents the bytes of a path that are not UTF-8 by these surrogate characters.
    is_utf8 = not re.search("[\ud800-\udfff]", name)
    require(is_utf8, f"TensorBoard cannot write to {name!a}: choose a name that is UTF-8 text")
    if _job_number() is None:
        return default if output is None else Path(str(output))
    if output is not None:
        return Path(str(output), _job_name())
    hydra_config = HydraConfig.get()
    # The shipped configs set Hydra's subfolder to ".". Any other value is the user's own choice.
    subfolder = _job_name() if hydra_config.sweep.subdir == "." else ""
    return Path(hydra_config.runtime.output_dir, subfolder)


def tensorboard_command(folder: Path) -> str:
    """Return the command that shows a folder's curves, quoted for this system's shells."""
    name = str(folder)
    if sys.platform != "win32":
        name = shlex.quote(name)
    elif not re.fullmatch(r"[\w.:\\/-]+", name):
        name = f'"{name}"'  # cmd.exe keeps single quotes, and no path on Windows has double ones
    return f"tensorboard --logdir {name}"


def chosen_keys(command: str) -> set[str]:
    """Return the dotted keys that the user has typed, or set by a preset or a config file."""
    hydra_config = HydraConfig.get()
    # The main config and each chosen preset are looked for in every folder that Hydra searches.
    # `runtime.choices` maps each folder of presets to the name of the preset that was chosen.
    names = [f"{group}/{choice}" for group, choice in hydra_config.runtime.choices.items()]
    files = (
        Path(source.path, f"{name.removesuffix('.yaml')}.yaml")
        for source in hydra_config.runtime.config_sources
        for name in (str(hydra_config.job.config_name), *names)
    )
    # The command's own file holds only the defaults, so its keys do not count as chosen.
    chosen_configs = (
        read(path) for path in files if path.is_file() and path != CONF / f"{command}.yaml"
    )
    return {*_overrides(), *(key for config in chosen_configs for key, _ in dotted(config))}


def _overrides() -> dict[str, str]:
    """Return this job's overrides by key. A key such as train_experiment becomes experiment."""
    matches = map(_OVERRIDE.fullmatch, HydraConfig.get().overrides.task)
    return {re.sub(r"^\w+_(?=experiment$)", "", m["key"]): m["value"] for m in matches if m}


def _job_name() -> str:
    """Join the job's number and its swept values, in characters that are safe in any command."""
    # A key is swept by the config's hydra.sweeper.params, or by an override with several values.
    swept = {key.lstrip("+") for key in HydraConfig.get().sweeper.get("params") or ()}
    # Hydra gives a job only its own value, so the typed arguments are parsed again.
    for key, value in (m.groups() for m in map(_OVERRIDE.fullmatch, sys.argv[1:]) if m):
        parsed = OverridesParser.create().parse_override(f"key={_value(key, value, sweeping=True)}")
        swept |= {key} if parsed.is_sweep_override() else set()
    name_parts = [str(_job_number())]
    for key, value in _overrides().items():
        words = "-".join(re.findall(r"[\w.-]+", value, re.ASCII))[-_MAX_VALUE_LENGTH:]
        name_parts += [f"{key.rpartition('.')[2]}-{words}"] if key in swept else []
    safe_name = re.sub(r"[^\w.-]", "", "_".join(name_parts), flags=re.ASCII)
    return safe_name[:_MAX_JOB_NAME_LENGTH].rstrip(".")


def _job_number() -> int | None:
    """Return the number of this job within a multirun, or None for a single run."""
    hydra_config = HydraConfig.get()
    return hydra_config.job.num if hydra_config.mode == RunMode.MULTIRUN else None


def _job_file(config: DictConfig, key: str, written: set[str]) -> str:
    """Return the file that `key` names, with the job's number appended to its stem.

    No number is added if an interpolation such as ${method}.mat gives a name that is not yet among
    those `written` by earlier jobs. The result is added to `written`.
    """
    path = Path(str(config[key]))
    if str(path) in written or not OmegaConf.is_interpolation(config, key):
        path = path.parent / f"{path.stem}-{_job_number()}{path.suffix}"
    written.add(str(path))
    return str(path)


@contextmanager
def _printing_log() -> Iterator[None]:
    """Print the library's summaries of the input files: each line once, and from one rank."""
    logged_lines: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        is_repeat = record.getMessage() in logged_lines
        logged_lines.add(record.getMessage())
        return not is_repeat and os.environ.get("LOCAL_RANK", "0") == "0"

    logger = logging.getLogger("krosbl_torch")
    handler = logging.StreamHandler(sys.stdout)
    handler.addFilter(is_new)
    level, propagates = logger.level, logger.propagate
    logger.propagate = False  # a user's own config may let Hydra log to the console too
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagates


def _message(error: Exception) -> str:
    """Return an error as one line, without the list of search paths that Hydra appends."""
    return f"error: {' '.join(str(error).split('Config search path')[0].split())}"


def _format_warning(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> str:
    """Format the library's warnings as one line with no source location, and others as usual."""
    if issubclass(category, KroSBLWarning):
        return f"warning: {message}\n"
    return _DEFAULT_FORMAT(message, category, *args, **kwargs)


def for_hydra(typed: list[str], command: str) -> list[str]:
    """Quote the `typed` overrides, and put them before the flags, as Hydra wants them together.

    `typed` are the arguments after the command's name. A preset's name is checked against the
    shipped ones, unless the user has given a folder of their own configs.
    """
    sweeping = not {"-m", "--multirun", "hydra.mode=MULTIRUN"}.isdisjoint(typed)
    has_own_presets = any(argument.startswith(_FOLDER_FLAGS) for argument in typed)
    overrides, flags = [], []
    for previous, argument in zip(["", *typed], typed, strict=False):
        if previous in _CONFIG_FLAGS or not _ANY_OVERRIDE.match(argument):
            flags.append(argument)  # a flag, or the value that follows one
        elif not (match := _OVERRIDE.fullmatch(argument)) or match["key"].startswith("hydra"):
            overrides.append(argument)  # Hydra's special syntax and its own keys pass unchanged.
        elif (folder := groups(command).get(match["key"])) and not match["value"].startswith("{"):
            # The value names presets. With braces, as in data={K_I:8}, it would set keys instead.
            for choice in () if has_own_presets else match["value"].split(","):
                require_choice(match["key"], choice, sorted(p.stem for p in folder.glob("*.yaml")))
            overrides.append(f"{folder.name}={match['value']}")
        else:  # With ++, Hydra accepts an unknown key, so `completed` can suggest a similar one.
            key, value = match.groups()
            overrides.append(f"++{key}={_value(key, value, sweeping)}")
    return overrides + flags


def _value(key: str, value: str, sweeping: bool) -> str:
    """Return the `value` of an override as Hydra must get it.

    A path or a name is quoted, and so is whatever else Hydra could not parse. In a list each item
    is quoted alone. So is each of the values between commas if `sweeping`, which means a multirun.
    """
    is_shape = key.endswith(("_shape", "_panels", "spacing"))
    if is_shape and value[:1] in "([":  # Messages show shapes as (4, 4), but Hydra needs [4, 4].
        value = re.sub(r",? *\)", "]", value.replace("(", "["))
    is_text = _TEXT_KEY.fullmatch(key)
    is_list = value[:1] + value[-1:] == "[]" and (not is_text or _LIST_KEY.fullmatch(key))
    # The user has evidently written Hydra's own syntax: quotes, a nested list, or a sweep function.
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
    pieces = text.split(",") if text else []
    items = []
    while pieces:
        # Take the longest run of pieces that names a file, or else a single piece.
        lengths = range(len(pieces), 1, -1)
        count = next((n for n in lengths if os.path.lexists(",".join(pieces[:n]).strip())), 1)
        items.append(",".join(pieces[:count]))
        del pieces[:count]
    return items


def _parses(value: str) -> bool:
    """Tell whether Hydra's grammar accepts this value as it is."""
    try:
        OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return False
    return True


def _quoted(text: str) -> str:
    """Put a value other than null in single quotes, with the escapes that Hydra needs.

    An inner quote gets a backslash. Backslashes before a quote or at the end are doubled.
    """
    if text == "null":
        return text

    def escape(match: re.Match[str]) -> str:
        backslashes, quote = match.groups()
        return backslashes * 2 + ("\\'" if quote else "")

    return "'" + re.sub(r"(\\*)('|$)", escape, text) + "'"

"""What the commands share: Hydra, a place for each job's results, and one-line errors."""

import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from krosbl_torch.cli.arguments import for_hydra
from krosbl_torch.cli.conf import CONF, Config, completed
from krosbl_torch.cli.help import help_text
from krosbl_torch.core.errors import KroSBLError, KroSBLWarning, require

_USER_ERRORS = (KroSBLError, OSError, HydraException, OmegaConfBaseException, yaml.YAMLError)


def launch(
    name: str, task: Callable[[Config], None], about: str | None, outputs: Sequence[str] = ()
) -> None:
    """Run `task` on conf/<name>.yaml with the command line's overrides.

    `about` opens the help. `outputs` are the keys of files, which a multirun's jobs never share.
    """
    typed, process = sys.argv[1:], os.getpid()
    failures: list[Exception] = []
    written: set[str] = set()

    def run(config: DictConfig) -> None:
        # DDP starts its other ranks from sys.argv, and they rewrite it for themselves.
        sys.argv[1:] = typed
        try:
            plain: Any = OmegaConf.to_container(config, resolve=True)
            for key in ("output", "resume", *outputs):
                is_url = re.match(r"\w\w+://", str(plain.get(key)))
                require(not is_url, f"{key} must be a path on this computer, not {plain.get(key)}")
            for key in outputs:
                if plain.get(key) and _job_number() is not None:
                    plain[key] = _job_file(config, key, written)
            with _reporting():
                task(completed(plain, name))
        except Exception as error:  # Hydra would put a line of its own before it
            if os.getpid() != process:  # a launcher's worker has no other way to tell
                raise
            failures.append(error)

    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach the handler below
    warnings.formatwarning = _format_warning
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may hold what the terminal cannot
        sys.stdout.reconfigure(errors="backslashreplace")
    if {"-h", "--help"} & set(typed):
        print(help_text(name, about or ""))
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
        sys.exit(130)
    finally:
        sys.argv[1:] = typed
    for failure in failures:
        if not isinstance(failure, _USER_ERRORS):
            raise failure
    if failures:
        sys.exit("\n".join(dict.fromkeys(map(_message, failures))))


def job_folder(output: str | Path | None, default: Path) -> Path:
    """Return the folder for results. Each job of a multirun gets its own."""
    is_text = not re.search("[\ud800-\udfff]", name := str(output or default))
    require(is_text, f"TensorBoard cannot write to {name!a}: choose a name that is UTF-8 text")
    if (number := _job_number()) is None:
        return default if output is None else Path(str(output))
    if output is None:
        return Path(HydraConfig.get().runtime.output_dir)
    return Path(str(output), str(number))


def _job_number() -> int | None:
    hydra_config = HydraConfig.get()
    return hydra_config.job.num if hydra_config.mode == RunMode.MULTIRUN else None


def _job_file(config: DictConfig, key: str, written: set[str]) -> str:
    """Number the file, unless a pattern such as ${method}.mat has already set it apart."""
    path = Path(str(config[key]))
    if str(path) in written or not OmegaConf.is_interpolation(config, key):
        path = path.parent / f"{path.stem}-{_job_number()}{path.suffix}"
    written.add(str(path))
    return str(path)


@contextmanager
def _reporting() -> Iterator[None]:
    """Print what the library logs of its input: each line once, and from one rank."""
    seen: set[str] = set()

    def is_news(record: logging.LogRecord) -> bool:
        known = record.getMessage() in seen
        seen.add(record.getMessage())
        return not known and os.environ.get("LOCAL_RANK", "0") == "0"

    logger, handler = logging.getLogger("krosbl_torch"), logging.StreamHandler(sys.stdout)
    handler.addFilter(is_news)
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
    return f"error: {' '.join(str(error).split('Config search path')[0].split())}"


_default_format = warnings.formatwarning


def _format_warning(
    message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any
) -> str:
    if issubclass(category, KroSBLWarning):
        return f"warning: {message}\n"
    return _default_format(message, category, *args, **kwargs)

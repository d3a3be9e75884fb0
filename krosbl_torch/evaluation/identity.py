"""Digests of all that decides a result, so that a stored one is used only while it holds."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from krosbl_torch.core.errors import require
from krosbl_torch.simulation.channels import ChannelSet
from krosbl_torch.simulation.scenario import Scenario

PACKAGE = Path(__file__).parents[1]


def digest(text: str) -> str:
    return _digest([text.encode(errors="replace")])


def file_digest(path: Path) -> str:
    require(path.is_file(), f"no file at {path}")
    return _digest([path.read_bytes()])


def package_digest(pattern: str) -> str:
    return _digest(path.read_bytes() for path in sorted(PACKAGE.rglob(pattern)))


def given_digest(scenario: Scenario) -> str:
    """Digest the channels and the design that came from files, and the version of a generator."""
    source, given = scenario.source, [*(scenario.design or ())]
    if isinstance(source, ChannelSet):
        parts = (source.H_bs, source.H_ms, source.H_direct, source.frequencies)
        given += [part for part in parts if part is not None]
    arrays = [np.ascontiguousarray(tensor.numpy(force=True)) for tensor in given]
    about = f"{[array.shape for array in arrays]}{getattr(source, 'version', '')}"
    return _digest([about.encode(), *(a.data for a in arrays)])


def _digest(parts: Iterable[bytes | memoryview]) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(part)
    return total.hexdigest()[:16]


# Read at import, as the code itself is: a later edit does not reach this process.
CODE = package_digest("*.py")

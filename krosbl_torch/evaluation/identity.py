"""Short hashes, which name stored results and tell whether their inputs have changed."""

import hashlib
from pathlib import Path

from krosbl_torch.core.errors import require


def digest(*parts: str | bytes | memoryview) -> str:
    """Return the first 16 hexadecimal digits of the SHA-256 of the parts, joined."""
    total = hashlib.sha256()
    for part in parts:
        total.update(part.encode(errors="replace") if isinstance(part, str) else part)
    return total.hexdigest()[:16]


def file_digest(path: Path) -> str:
    require(path.is_file(), f"no file at {path}")
    return digest(path.read_bytes())

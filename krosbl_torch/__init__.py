"""Kronecker-structured sparse Bayesian learning for IRS/RIS channel estimation.

`krosbl_torch.api` lists the public names. They are imported, and torch with them, when the first
is used, so that a command can prepare for Ctrl-C before those seconds.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from krosbl_torch.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name.isidentifier() and find_spec(part := f"{__name__}.{name}"):
            return import_module(part)
        if name == "__all__" or name in import_module("krosbl_torch.api").__all__:
            return getattr(import_module("krosbl_torch.api"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), *globals()]

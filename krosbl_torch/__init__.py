"""Kronecker-structured sparse Bayesian learning for IRS/RIS channel estimation.

`krosbl_torch.api` lists the public names. Importing them imports torch, which takes seconds, so it
is put off until one of them is used. A command can then set up its handling of Ctrl-C first.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from krosbl_torch.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """Import and return a submodule, or a public name of `api.py`, on its first use."""
        if name.isidentifier() and find_spec(submodule := f"{__name__}.{name}"):
            return import_module(submodule)
        if name == "__all__" or name in import_module("krosbl_torch.api").__all__:
            return getattr(import_module("krosbl_torch.api"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        """List the public names too, although they are not yet attributes of this module."""
        return [*__getattr__("__all__"), *globals()]

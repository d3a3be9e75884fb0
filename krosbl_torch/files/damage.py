"""Reporting a binary file that cannot be decoded as damaged.

Only exceptions from the decoding are reported so. An exception in the code that interprets the
decoded arrays is a fault of this library and not of the file, so it is left as it is.

To report damage is to raise a `KroSBLError` that says "truncated or damaged".
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial

from krosbl_torch.core.errors import KroSBLError
from krosbl_torch.files.stored import Catalog, Stored

_MAX_CAUSE_LENGTH = 200  # A message quotes at most this many characters of the decoder's error.


@contextmanager
def decoding() -> Iterator[None]:
    """Report an exception in the block, which must only decode bytes, as damage."""
    try:
        yield
    except (KroSBLError, PermissionError):
        raise
    except Exception as error:  # zipfile, zlib, NumPy and h5py raise a dozen unrelated types
        # The reader of .mat files calls next() for each part of a variable, which raises
        # StopIteration if a part is missing. A generator turns that into a RuntimeError, with the
        # StopIteration as its cause.
        ends_early = isinstance(error.__cause__ or error, StopIteration)
        if ends_early:
            cause = "a variable ends early"
        else:
            cause = str(error)[:_MAX_CAUSE_LENGTH] or type(error).__name__
        raise KroSBLError(f"truncated or damaged ({cause}): copy or save it again") from error


def watched(catalog: Catalog) -> Catalog:
    """Return a catalog that reports damage when an entry is called or its array is loaded."""
    return {name: partial(_describe, describe) for name, describe in catalog.items()}


@contextmanager
def opened(container: AbstractContextManager[Catalog]) -> Iterator[Catalog]:
    """Yield a file's catalog, and report damage on opening, on reading and on closing the file.

    `container` is the result of `open_catalog` in the reader of .mat or HDF5 files.
    """
    with ExitStack() as stack:
        with decoding():
            catalog = stack.enter_context(container)
        yield watched(catalog)
        with decoding():  # a .mat file's checksums are tested on closing
            stack.close()


def _describe(describe: Callable[[], Stored]) -> Stored:
    """Call `describe`, and report damage both now and when the array is loaded."""
    with decoding():
        stored = describe()
    # A context manager is also a decorator, so the new `load` runs inside `decoding`.
    return stored._replace(load=decoding()(stored.load))

"""Reading the combiner W: one matrix (R, B), or one for each setting.

The outputs are W·r for the antennas' signals r, with no conjugate. Many papers write Wᴴ·r, so a W
that is stored as B×R most likely needs a conjugate too. Such a W is never transposed unasked.

Each of the R outputs feeds one radio chain. A `Layout` has the names `axes` of W's stored axes, the
sizes `batch` of its batch axes, and `permuted`, which is true if the order is not the documented
one. Its `size(axis)` is 1 for an axis that W lacks, and `places(axis)` lists the axis's indices.

`layouts` is the module `axes.py`, whose `BATCH` is the name "n". `layouts.possible` gives W's
candidate layouts: the documented order, that order with an axis PARTS of real and imaginary parts,
and the permutations. `layouts.declared` checks the user's list of axes and returns it as a layout,
and `layouts.arrange` applies the chosen one.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from krosbl_torch.core.errors import KroSBLError, require
from krosbl_torch.files import axes as layouts
from krosbl_torch.files.arrangement import missing_key_message
from krosbl_torch.files.axes import BATCH, PARTS, Convention, Layout
from krosbl_torch.files.stored import Shape, show, squeezed
from krosbl_torch.files.variables import Variables

_ADJOINT_HINT = "if you receive Wᴴ·r, save Wᴴ"
_ONE_CHAIN = ("K_I", "B")  # with R = 1, W may be a matrix with a row for each setting


class Received(NamedTuple):
    """The sizes of Y, with which a combiner must agree."""

    batch: Shape  # the sizes of the batch axes, as they are stored
    K_I: int
    R: int
    K_P: int


def fixed_combiner(file: Variables, Y_sizes: Received) -> np.ndarray | None:
    """Load the combiner W (R, B).

    Return None if the file has no W, or if its W does not seem to be a combiner. The paper calls
    the noise W. So a W that has the shape of Y, or of one setting's Y (R, K_P), is ignored, with a
    warning if it could also be a combiner. A W that the user has named with names.W is never taken
    for the noise, and only such a W may have B < R.
    """
    if "W" not in file.stored:
        return None
    shape = file.stored["W"].shape
    is_named = "W" in file.names
    key_hint = missing_key_message(file, "W", Y_sizes.K_I)  # It suggests combiner_as=per_setting.
    if not is_named and not squeezed(shape):  # A single number is no combiner.
        return None
    # A W with the stored shape of Y is the noise. If that shape is (R, K_P), W could as well be a
    # combiner with B = K_P, and that case gets its own warning below.
    if not is_named and shape == file.stored["Y"].shape != (Y_sizes.R, Y_sizes.K_P):
        if _could_be_per_setting(file, Y_sizes, documented_only=True):
            file.skip("W", f"it could be the noise, but {key_hint}")
        return None
    # A real or integer W (R, B, 2) may hold real and imaginary parts along its last axis.
    has_parts = shape[2:] == (2,) and file.stored["W"].dtype.kind in "iuf"
    min_antennas = 1 if is_named else Y_sizes.R
    if len(shape) != 2 + has_parts or shape[0] != Y_sizes.R or shape[1] < min_antennas:
        require(
            not _could_be_per_setting(file, Y_sizes, documented_only=False),
            f"W seems to have an axis of settings: {key_hint}. "
            f"If it is unrelated, say {file.key('W')}=null",
        )
        wanted = f"a combiner is R×B, with R={Y_sizes.R} as in Y and B at least that"
        file.skip("W", f"{wanted}; {_ADJOINT_HINT}")
    elif shape[1] == Y_sizes.K_P and not is_named:
        file.skip("W", f"it could be the noise, so say {file.key('W')}=W if it is a combiner")
    else:
        parts_are_assumed = has_parts and not is_named
        if parts_are_assumed and _could_be_per_setting(file, Y_sizes, documented_only=True):
            file.warnings.append(
                f"W was read as real and imaginary parts, but {key_hint}. "
                f"Otherwise say {file.key('W')}=W"
            )
        W = file.load("W", ("R", "B", *[PARTS] * has_parts))  # The axes go to the summary.
        return W[..., 0] + 1j * W[..., 1] if has_parts else W
    return None


def combiners_per_setting(file: Variables, Y_sizes: Received, declared: Any) -> np.ndarray:
    """Load a combiner for each setting, as (n or 1, K_I, R, B).

    `declared` is the user's list of the stored axes, or None to infer them from the sizes.
    """
    convention, key = _convention(file), f"{file.section}axes.W"
    # A W that is empty or not numeric is missing from `file.stored`, but `file.sources` has the
    # file's name for it. `add` refuses a W that is not numeric. An empty one is refused below.
    if "W" not in file.stored and not ("W" in file.sources and file.add("W", file.sources["W"])):
        raise KroSBLError(
            f"combiner_as=per_setting needs a variable W, {convention.wanted('W')}. Found "
            f"{file.inventory()}. If it has another name, give that as {file.key('W')}"
        )
    array = file.load("W")
    internal_axes = convention.ours("W")  # (K_I, R, B)
    if declared is None:
        fitting = _fitting(array, convention, Y_sizes)
        transposed = [layout for layout in fitting if _is_transposed(layout)]
        fitting = [layout for layout in fitting if layout not in transposed]
        fitting = [layout for layout in fitting if not layout.permuted] or fitting
        if transposed and not fitting:
            raise KroSBLError(
                f"W is {show(array.shape)}, with a column for each radio chain, but must be "
                f"{convention.wanted('W')}: {_ADJOINT_HINT}. To take its transpose with no "
                f"conjugate, say {key}=[{','.join(transposed[0].axes)}]"
            )
    else:
        declared_layout = layouts.declared(key, declared, array, internal_axes)
        fitting = [declared_layout] if _fits(declared_layout, Y_sizes) else []
    require(
        fitting,
        f"W is {show(array.shape)}, but combiner_as=per_setting needs {convention.wanted('W')}, "
        f"with K_I={Y_sizes.K_I}, R={Y_sizes.R} and {BATCH}={math.prod(Y_sizes.batch)} as in Y",
    )
    choices = " or ".join(f"{key}=[{','.join(layout.axes)}]" for layout in fitting)
    require(
        len(fitting) == 1,
        f"the axes of W {show(array.shape)} can be read in several ways. Choose with {choices}",
    )
    (layout,) = fitting
    if layout.permuted:
        file.warnings.append(
            f"read W {show(layout.shape)} as {show(layout.axes)}, not {convention.wanted('W')}, as "
            f"the sizes allow nothing else. No conjugate was taken: {_ADJOINT_HINT}"
        )
    file.record("W", layout.axes)
    return layouts.arrange(array, layout, internal_axes, file.matlab)


def _convention(file: Variables) -> Convention:
    """Return the documented order of W: (R, B, K_I, [n]) in a .mat file, else ([n], K_I, R, B).

    The result's `core("W")` gives those axes without n, `ours("W")` gives (K_I, R, B), and
    `wanted("W")` formats the documented order for a message.
    """
    return Convention(file.matlab, per_setting=("W",))


def _fitting(array: np.ndarray, convention: Convention, Y_sizes: Received) -> list[Layout]:
    """Return the layouts of a combiner for each setting whose sizes agree with those of Y."""
    found = layouts.possible("W", array, convention, convention.core("W"))
    one_chain = [Layout(array.shape, _ONE_CHAIN)] * (array.ndim == 2)
    # Of layouts that give the same array, `distinct` keeps the first. So the documented orders are
    # sorted to the front.
    ranked = sorted(found + one_chain, key=lambda layout: (layout.permuted, _is_transposed(layout)))
    return layouts.distinct(layout for layout in ranked if _fits(layout, Y_sizes))


def _fits(layout: Layout, Y_sizes: Received) -> bool:
    """Tell whether this layout of W agrees with Y in K_I, in R, and in any batch axes."""
    sizes = layout.size("K_I"), layout.size("R")
    batch_agrees = layout.batch in [(), Y_sizes.batch]
    return batch_agrees and sizes == (Y_sizes.K_I, Y_sizes.R) and layout.size("B") > 0


def _is_transposed(layout: Layout) -> bool:
    """Tell whether the antennas' axis precedes that of the radio chains."""
    return bool(layout.places("R")) and layout.places("B") < layout.places("R")


def _could_be_per_setting(file: Variables, Y_sizes: Received, documented_only: bool) -> bool:
    """Tell whether W's sizes fit a combiner for each setting, with K_I > 1 and B ≥ max(R, 2).

    With `documented_only`, layouts with permuted axes do not count.
    """
    stored = file.stored["W"]
    sizes_only = np.broadcast_to(np.zeros((), stored.dtype), stored.shape)  # W is not loaded
    return Y_sizes.K_I > 1 and any(
        layout.size("B") >= max(Y_sizes.R, 2) and not (documented_only and layout.permuted)
        for layout in _fitting(sizes_only, _convention(file), Y_sizes)
    )

"""Decide what each axis of the stored arrays means, and permute them to the library's order.

An arrangement gives each variable a layout, such that the sizes agree: Y and Theta have the same
K_I, for example. If several arrangements fit, the user gets a warning or has to name the axes.

A layout is "permuted" if its axes are not in the documented order. It is "split" if the elements
take two axes, or if real and imaginary parts have an axis. `axes.py` lists the possible layouts.

A `Layout` has the array's `shape`, the names `axes`, and the sizes `batch` of its batch axes.
`size(axis)` is an axis's size, or 1 if the array lacks it. `sizes_of` and `places` give the sizes
and the indices of those of the named axes that the array has. BATCH, BAND and PARTS name n, F and
an axis of real and imaginary parts, and PATTERN is the pair (rows, columns).

A `Convention` is the documented order for one file, which has the axis F if it is `wideband`. For a
variable, `core` gives the axes other than the batch in that order, `wanted` formats them for a
message, and `ours` gives them in the library's order. `batched` gives the layout in which a shape's
further axes are batch axes.

The keys of `AXES` are the variables that are arranged here: Y, X, Theta, H_bs, H_ms and H_direct.
"""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from krosbl_torch.core.errors import KroSBLError, require, require_choice
from krosbl_torch.files import axes as layouts
from krosbl_torch.files.axes import AXES, BAND, BATCH, PARTS, PATTERN, Convention, Layout
from krosbl_torch.files.stored import SWEEP, TABLE, Shape, Unusable, show, squeezed
from krosbl_torch.files.variables import Variables

AxisNames = Mapping[str, Sequence[str]]  # the user's names for the axes of some variables
Arrangement = dict[str, Layout]  # the layout of each variable, by its library name

_MAX_LISTED_ARRANGEMENTS = 4  # A message lists at most this many arrangements.
# A Theta with three axes may hold patterns, or a matrix (L, K_I) for each observation. If that
# matrix has K_I ≤ L, patterns are considered only up to this ratio of their long and short sides.
# A larger value makes more files ambiguous, and a smaller one misreads long, narrow surfaces.
_MAX_ASPECT = 4
# This matches the names under which files often store subcarriers, such as f, f_sc or cfg.freqs.
_LIKE_FREQUENCIES = r"(?i)(.*\.)?(f|f_?(k|sc|sub)|freq\w*|sub_?carrier\w*)"


def load_arranged(
    file: Variables,
    axes: AxisNames | None,
    downlink: bool | None,
    batch: Shape | None = None,
    matrices: bool = False,
    per_setting: tuple[str, ...] = (),
) -> tuple[dict[str, np.ndarray], np.ndarray | None, Arrangement]:
    """Return the arrays (n or 1, [F], ...), any frequencies (F,), and the chosen arrangement.

    The arrays are those of `AXES` that `file` holds, in that order and with the library's axes.

    Args:
        axes: the user's names for the stored axes of some variables, which are then not inferred.
        downlink: whether the links are stored transposed, as for a signal from the station to the
            user. With None they are read as an uplink, with a warning if they look like a downlink.
            In a downlink with no batch and no `axes`, each row of H_ms is a user with one antenna.
            For a measurement or a design, which has no links, pass False.
        batch: the likely sizes of the batch axes. Arrangements that have them are preferred.
        matrices: whether each setting is a block-diagonal matrix, so that Theta is (L, G, K_I).
        per_setting: those of "X" and the combiner "W" that change with the setting. With "X", X is
            (K_I, M, K_P). W is not arranged here.
    """
    arrays = {name: file.load(name) for name in AXES if name in file.stored}
    frequencies = _frequencies(file, arrays)
    wideband = frequencies is not None
    convention = Convention(file.matlab, wideband, bool(downlink), matrices, per_setting)
    # These sizes are known before any layout is chosen.
    sizes = {} if frequencies is None else {BAND: len(frequencies)}
    if "X" not in arrays:
        sizes["K_P"] = 1  # A measurement without X has a single pilot.
    axes = {} if axes is None else axes
    require(isinstance(axes, Mapping), f"{file.section}axes must map variables to lists of axes")
    for name in axes:
        require_choice(f"variable in {file.section}axes", name, list(arrays))
    x_is_fixed = "X" in arrays and "Y" in arrays and "X" not in per_setting
    if x_is_fixed and isinstance(axes.get("X"), list | tuple):
        require("K_I" not in axes["X"], "the axis K_I of X needs x_as=per_setting")

    def fitting(convention: Convention, arrays: Mapping[str, np.ndarray]) -> list[Arrangement]:
        """Return the arrangements whose sizes agree, and only those with `batch` if any has it."""
        options = {name: _options(file, name, arrays[name], convention, axes) for name in arrays}
        found = _consistent(options, convention, sizes)
        return [each for each in found if batch_of(each) == batch] or found

    candidates = fitting(convention, arrays)
    fits_varying_x = "X" in per_setting and bool(candidates)
    if fits_varying_x:
        # Prefer the documented order with all its axes to arrangements that permute or lack K_P.
        with_K_P = [each for each in _unpermuted(candidates) if "K_P" in each["Y"].axes]
        candidates = with_K_P or candidates
    infers_theta_axes = "Y" in arrays and "Theta" not in axes
    theta_shape = arrays["Theta"].shape if infers_theta_axes else ()
    theta_is_matrix = len(theta_shape) == 2 and theta_shape[1] > 1
    if file.matlab and theta_is_matrix and not (matrices or fits_varying_x):
        # MATLAB drops a last axis K_I = 1, so a matrix Theta may also be a single setting, stored
        # as a pattern or as a diagonal matrix. With an X for each setting, that is tried only if
        # nothing else fits.
        one_setting = fitting(convention, arrays | {"Theta": arrays["Theta"][..., None]})
        if one_setting := [each for each in _unpermuted(one_setting) if each["Theta"].is_split]:
            candidates = _unpermuted(candidates) + one_setting
    if x_is_fixed and "X" not in axes:
        with_varying_x = fitting(convention._replace(per_setting=("X",)), arrays)
        _check_x_is_fixed(file, candidates, with_varying_x)
    chosen = _choose(file, candidates, convention, axes)
    if downlink and not batch_of(chosen) and not axes:
        chosen = _antennas_as_users(chosen)
    if downlink is None and not axes:
        downlinks = fitting(convention._replace(downlink=True), arrays)
        _warn_if_downlink(file, chosen, _unpermuted(downlinks))
    _warn_if_permuted(file, chosen, convention)
    first_variable = next(iter(arrays))  # Y for a measurement, H_bs for links, and X for a design
    if "frequencies" not in file.names and frequencies is None and first_variable not in axes:
        _warn_if_wideband(file, chosen)
    for name, layout in chosen.items():
        file.record(name, layout.axes)
        # `arrange` joins any split axes, and flattens the batch axes into one.
        arrays[name] = layouts.arrange(arrays[name], layout, convention.ours(name), file.matlab)
    return arrays, frequencies, chosen


def _unpermuted(candidates: list[Arrangement]) -> list[Arrangement]:
    """Keep the arrangements in which every array has its axes in the documented order."""
    return [each for each in candidates if not any(layout.permuted for layout in each.values())]


def _frequencies(file: Variables, arrays: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """Return the frequencies (F,), if there are several and they fit an axis of Y or of H_bs.

    Frequencies that fit no axis cause a warning, or an error if the user has named the variable.
    """
    shape = squeezed(file.stored["frequencies"].shape) if "frequencies" in file.stored else ()
    if not shape:
        return None  # a single frequency is a carrier, not a band
    main = next(iter(arrays))  # Y or H_bs
    if len(shape) > 1 or shape[0] not in arrays[main].shape:
        file.skip("frequencies", f"wanted one for each subcarrier along an axis of {main}")
        return None
    frequencies = file.load("frequencies").ravel()
    valid = frequencies.dtype.kind != "c" and np.isfinite(frequencies).all()
    require(valid, "frequencies must be real and finite, in Hz")
    return frequencies.astype(np.float64)


def _options(
    file: Variables, name: str, array: np.ndarray, convention: Convention, axes: AxisNames
) -> list[Layout]:
    """Return the layouts to consider for one variable."""
    if name == "Theta" and convention.matrices:
        require(
            not file.stored[name].kind,
            "a table cannot hold settings that are matrices: save Y and Theta as .mat or .npz",
        )
    if name in axes:
        key = f"{file.section}axes.{name}"
        # The user's list of axes is checked against the array, and is then the only layout.
        return [layouts.declared(key, axes[name], array, convention.ours(name))]
    if file.stored[name].kind == SWEEP:
        require(
            name == "Y",
            f"a sweep's trace cannot be {name}. If it is unrelated, say {file.key(name)}=null",
        )
        # The traces are (F, K_I). Without `frequencies`, each frequency is its own observation.
        return [Layout(array.shape, (BAND if convention.wideband else BATCH, "K_I"))]
    if file.stored[name].kind == TABLE and name in ("Y", "Theta"):
        # A table has a row or a column for each setting. Two real columns of Y may also be PARTS.
        other_axis = "B" if name == "Y" else "L"
        orders = [("K_I", other_axis)]
        if not np.array_equal(array, array.T):  # A symmetric table is the same in both orders.
            orders.append((other_axis, "K_I"))
        if name == "Y" and array.shape[1] == 2 and array.dtype.kind == "f":
            orders.append(("K_I", PARTS))
        return [Layout(array.shape[:2], order) for order in orders]
    core = convention.core(name)
    # These are the documented order, its split forms, and its permutations.
    found = layouts.possible(name, array, convention, core)
    x_varies = "X" in convention.per_setting
    if name == "Theta" or not (x_varies or (name == "Y" and "X" not in file.stored)):
        return found
    without_K_P = layouts.possible(name, array, convention, tuple(a for a in core if a != "K_P"))
    if x_varies:  # With one pilot in each setting, X and Y may lack K_P.
        without_K_P = [
            layout for layout in without_K_P if not layout.permuted and len(layout.batch) <= 1
        ]
        # Of layouts that give the same array, `distinct` keeps the first, so the unpermuted ones
        # are sorted to the front.
        return layouts.distinct(sorted(found + without_K_P, key=lambda layout: layout.permuted))
    # Without X there is one pilot, so Y may lack K_P. Permuted layouts are excluded: if only those
    # fit, it is more probable that the file holds X under another name.
    return layouts.distinct(
        option for option in without_K_P + found if not option.permuted and len(option.batch) <= 1
    )


def _check_x_is_fixed(
    file: Variables, fixed: list[Arrangement], per_setting: list[Arrangement]
) -> None:
    """Refuse an X that fits better with an axis of settings, and warn if it fits equally well.

    `fixed` and `per_setting` are the arrangements that fit without and with that axis.
    """
    per_setting = [each for each in per_setting if each["X"].size("K_I") > 1]
    if not per_setting:
        return
    unpermuted_per_setting = _unpermuted(per_setting)
    K_I = (unpermuted_per_setting or per_setting)[0]["X"].size("K_I")
    message = missing_key_message(file, "X", K_I)
    refusal = f"X seems to have an axis of settings: {message}"
    require(fixed, refusal)
    fixed_option = f"{file.section}axes.X=[{','.join(fixed[0]['X'].axes)}]"
    # Arrangements with K_I = 1 are no evidence for a fixed X. They fit only because a matrix Theta
    # can also be read as a single pattern.
    plausible_fixed = [each for each in _unpermuted(fixed) if each["Y"].size("K_I") > 1]
    may_be_fixed = plausible_fixed or not unpermuted_per_setting
    require(may_be_fixed, f"{refusal}. Otherwise say {fixed_option}")
    # Warn only if both arrangements have the same K_P. Otherwise every file with K_P = K_I would
    # get the warning, since its fixed X (M, K_P) also fits as one pilot for each setting.
    pilot_counts = (each["Y"].size("K_P") for each in unpermuted_per_setting)
    if any(count == plausible_fixed[0]["Y"].size("K_P") for count in pilot_counts):
        description = _show({"X": plausible_fixed[0]["X"]})
        file.warnings.append(f"read {description}, but {message}. Otherwise say {fixed_option}")


def missing_key_message(file: Variables, name: str, K_I: int) -> str:
    """Say which key is needed if X or the combiner W has an axis of settings."""
    return (
        f"if {name} ({show(file.stored[name].shape)}) changes over the K_I={K_I} settings, "
        f"krosbl-estimate and read_pilots need {layouts.PER_SETTING_KEYS[name]}=per_setting"
    )


def _choose(
    file: Variables, candidates: list[Arrangement], convention: Convention, axes: AxisNames
) -> Arrangement:
    """Return the only candidate. If there are several, warn and return the only unsplit one.

    A split that the user has declared in `axes` does not count. If no candidate fits, or the choice
    stays open, raise an error that says what the user can do.
    """
    if len(candidates) == 1:
        return candidates[0]
    stored = {name: file.stored[name] for name in AXES if name in file.stored}
    found = ", ".join(f"{name} {show(array.shape)}" for name, array in stored.items())
    wanted = ", ".join(f"{name} {convention.wanted(name)}" for name in stored)
    shapes = f"Found {found}; wanted {wanted}" + ", where G divides L" * convention.matrices
    if not candidates:
        if "Y" in stored and (stored["Y"].kind or stored["Theta"].kind):
            raise KroSBLError(
                f"Y and Theta do not have the same number of settings. Found {found}. Each "
                "setting needs its row or its file: write NaN where a reading was lost"
            )
        if "Y" in stored and "X" not in stored and not convention.matrices:
            raise KroSBLError(
                f"{file.missing_message(['X'], ['Y', 'X', 'Theta'])}. With one antenna and no X, "
                f"Y must be {convention.wanted('Y').replace('×K_P', '')}"
            )
        documented = (
            convention.batched(convention.core(variable), array.shape)
            for variable, array in stored.items()
        )
        # A second batch axis in the documented order may really be an axis of subcarriers.
        may_be_wideband = (
            any(len(layout.batch) > 1 for layout in documented) and not convention.wideband
        )
        hint = ". Subcarriers need a variable `frequencies`" * may_be_wideband
        raise KroSBLError(f"the sizes do not fit together. {shapes}{hint}")
    differing = [name for name in stored if len({each[name] for each in candidates}) > 1]
    suggestions = [
        " ".join(f"{file.section}axes.{name}=[{','.join(each[name].axes)}]" for name in differing)
        for each in candidates[:_MAX_LISTED_ARRANGEMENTS]
    ]
    suggestions += ["another order"] * (len(candidates) > _MAX_LISTED_ARRANGEMENTS)
    choice = f". Choose with {' or '.join(suggestions)}" if file.section is not None else ""
    unsplit = [
        each for each in candidates if all(name in axes or not each[name].is_split for name in each)
    ]
    require(len(unsplit) == 1, f"the axes can be read in several ways. {shapes}{choice}")
    file.warnings.append(f"read {_show(unsplit[0])}, but the sizes allow another reading{choice}")
    return unsplit[0]


def _consistent(
    options: Mapping[str, Sequence[Layout]], convention: Convention, sizes: Mapping[str, int]
) -> list[Arrangement]:
    """Return the arrangements that agree with `sizes` and permute no more arrays than they must.

    So a square X is not taken as transposed merely because Y has to be permuted. `options` holds
    the layouts to try for each variable, and `sizes` the axes whose sizes are already known.
    """
    fitting: list[Arrangement] = [{}]
    for name, possible in options.items():
        extended = (each | {name: layout} for each in fitting for layout in possible)
        fitting = [each for each in extended if _fits(each, convention, dict(sizes))]
    permuted_sets = [{name for name in each if each[name].permuted} for each in fitting]
    # An arrangement is dropped if another one permutes only a proper subset of its arrays.
    pairs = zip(fitting, permuted_sets, strict=True)
    least_permuted = [
        each for each, permuted in pairs if not any(other < permuted for other in permuted_sets)
    ]
    return _plausible(least_permuted)


def _plausible(candidates: list[Arrangement]) -> list[Arrangement]:
    """Drop the arrangements that fit only by a coincidence of sizes."""
    unsplit = [each for each in candidates if not any(layout.is_split for layout in each.values())]
    # If some arrangement reads every array as real and imaginary parts, keep only such arrangements
    # and the unsplit ones, since a file is unlikely to mix two ways of storing complex numbers.
    all_in_parts = [
        each for each in candidates if all(PARTS in layout.axes for layout in each.values())
    ]
    if all_in_parts:
        candidates = unsplit + all_in_parts
    # If an unsplit arrangement has K_I ≤ L, as is usual, drop those with very elongated patterns.
    unsplit_thetas = (each["Theta"] for each in unsplit if "Y" in each)
    if any(Theta.size("K_I") <= Theta.size("L") for Theta in unsplit_thetas):
        # A Theta without patterns gets the single side 1, so that it is kept.
        with_sides = ((each, each["Theta"].sizes_of(*PATTERN) or (1,)) for each in candidates)
        candidates = [
            each
            for each, pattern_sides in with_sides
            if max(pattern_sides) <= _MAX_ASPECT * min(pattern_sides)
        ]
    # A file with an X for each observation probably has a Theta for each too, and not patterns.
    if any("X" in each and each["X"].batch and each["Theta"].batch for each in unsplit):
        candidates = [
            each for each in candidates if not (each["X"].batch and each["Theta"].places(*PATTERN))
        ]
    return candidates


def _fits(chosen: Arrangement, convention: Convention, sizes: dict[str, int]) -> bool:
    """Tell whether each axis has the same size in all arrays, and in `sizes`.

    The sizes that are found are added to `sizes`.
    """
    for name, layout in chosen.items():
        for axis in convention.ours(name):
            if (size := layout.size(axis)) == 0 or sizes.setdefault(axis, size) != size:
                return False
    batches = {layout.batch for layout in chosen.values()} - {()}
    if "Y" in chosen:  # The observations may share X or Theta, but each has its own Y.
        return batches <= {chosen["Y"].batch}
    return len(batches) <= 1


def batch_of(chosen: Arrangement) -> Shape:
    """Return the sizes of the batch axes, on which the arrays agree."""
    # A shared array has the batch (), which is less than any other tuple.
    return max(layout.batch for layout in chosen.values())


def _show(chosen: Arrangement) -> str:
    """Format an arrangement, as in "X 6×3 as M×K_P"."""
    return ", ".join(f"{name} {show(x.shape)} as {show(x.axes)}" for name, x in chosen.items())


def _antennas_as_users(chosen: Arrangement) -> Arrangement:
    """Read the M antennas of the MS as M users with one antenna each.

    A downlink H_ms is stored as (M, L). Without a batch axis, each row is taken for a user.
    """
    return {
        name: layout._replace(axes=tuple(BATCH if axis == "M" else axis for axis in layout.axes))
        for name, layout in chosen.items()
    }


def _warn_if_permuted(file: Variables, chosen: Arrangement, convention: Convention) -> None:
    """Warn of permuted axes, since a transposed array may have been conjugated as well."""
    permuted = [
        f"{_show({name: layout})}, not {convention.wanted(name)}"
        for name, layout in chosen.items()
        if layout.permuted
    ]
    if permuted:
        file.warnings.append(permuted_warning(permuted, file.matlab))


def permuted_warning(descriptions: Sequence[str], matlab: bool) -> str:
    """Return the warning for arrays whose axes were read in another order than the usual one.

    Each of the `descriptions` describes one array, as in "X 6×3 as K_P×M".
    """
    conjugating = "' rather than .'" if matlab else ".conj().T"
    return (
        f"read {'; '.join(descriptions)}, as the sizes allow nothing else. No conjugate was "
        f"taken: if you transposed with {conjugating}, undo that and save the file again"
    )


def _warn_if_downlink(file: Variables, chosen: Arrangement, downlinks: list[Arrangement]) -> None:
    """Warn if the links, which were read as the uplink `chosen`, fit a downlink better.

    `downlinks` are the unpermuted arrangements that fit a downlink. One is better if `chosen` has
    to permute every array, or if it gives a larger L, since the surface usually has more
    elements than the user or the station has antennas.
    """
    L = chosen["H_bs"].size("L")
    for downlink in downlinks:
        if downlink["H_bs"].size("L") > L or all(layout.permuted for layout in chosen.values()):
            downlink = downlink if batch_of(downlink) else _antennas_as_users(downlink)
            file.warnings.append(
                f"read {_show(chosen)}, with L={L}. If the channels were stored for the "
                f"downlink ({_show(downlink)}), say {file.section}downlink=true, and else "
                f"{file.section}downlink=false"
            )
            return


def _warn_if_wideband(file: Variables, chosen: Arrangement) -> None:
    """Warn if an axis that was read as users or antennas may count subcarriers."""
    if "Theta" in chosen and "Y" not in chosen:  # a design is the same over the band
        return
    batch = batch_of(chosen)
    key = file.key("frequencies")
    B = next(iter(chosen.values())).size("B")  # from Y or H_bs
    # This maps the size of each axis that could count subcarriers to what it was read as.
    read_as = dict.fromkeys(batch, "users") | {B: "antennas"}
    for name in filter(re.compile(_LIKE_FREQUENCIES).fullmatch, file.catalog):
        shape: Shape = ()
        with suppress(Unusable):
            shape = squeezed(file.catalog[name]().shape)
        if len(shape) == 1 and (length := shape[0]) in read_as:
            file.warnings.append(
                f"an axis of {length} was read as {read_as[length]}. If it counts the "
                f"subcarriers in {name}, say {key}={name}, and else {key}=null"
            )
            return
    if len(batch) > 1:
        file.warnings.append(
            f"axes of {show(batch)} were read as {BATCH}={math.prod(batch)} users. If one counts "
            f"subcarriers, save their `frequencies` in Hz, and else say {key}=null"
        )

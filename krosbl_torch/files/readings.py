"""Choosing, among the ways to read each array, those whose sizes agree."""

from collections.abc import Mapping, Sequence

from krosbl_torch.files.axes import BATCH, PARTS, PATTERN, Convention, Layout
from krosbl_torch.files.stored import Shape, show

Reading = dict[str, Layout]

_MAX_NAMED = 4  # readings in a message
_MAX_ASPECT = 4  # of a surface that is as likely a reading as a Theta for each channel


def readings(
    options: Mapping[str, Sequence[Layout]], convention: Convention, sizes: Mapping[str, int]
) -> list[Reading]:
    """The readings that agree with `sizes` and depart from the documented order only as needed.

    So a square X is not held to be transposed merely because Y has to be reordered.
    """
    fitting: list[Reading] = [{}]
    for name, layouts in options.items():
        longer = (reading | {name: layout} for reading in fitting for layout in layouts)
        fitting = [reading for reading in longer if _fits(reading, convention, dict(sizes))]
    moves = [{name for name, layout in reading.items() if layout.moved} for reading in fitting]
    fewest = [
        r for r, moved in zip(fitting, moves, strict=True) if not any(m < moved for m in moves)
    ]
    return _plausible(fewest)


def _plausible(rivals: list[Reading]) -> list[Reading]:
    """Drop the readings that fit only by a coincidence of sizes."""
    plain = [r for r in rivals if not any(layout.is_form for layout in r.values())]
    # Whoever could have split every array into its parts has split all of them, or none.
    if split := [r for r in rivals if all(PARTS in layout.axes for layout in r.values())]:
        rivals = plain + split
    if any("Y" in r and r["Theta"].size("K_I") <= r["Theta"].size("L") for r in plain):
        rivals = [r for r in rivals if not _is_strip(r["Theta"].sizes_of(*PATTERN))]
    # Whoever keeps an X for each channel is likely to keep a Theta for each too.
    if any("X" in r and r["X"].batch and r["Theta"].batch for r in plain):
        rivals = [r for r in rivals if not (r["X"].batch and r["Theta"].places(*PATTERN))]
    return rivals


def _is_strip(pattern: Shape) -> bool:
    return bool(pattern) and max(pattern) > _MAX_ASPECT * min(pattern)


def _fits(reading: Reading, convention: Convention, sizes: dict[str, int]) -> bool:
    for name, layout in reading.items():
        for axis in convention.ours(name):
            if (size := layout.size(axis)) == 0 or sizes.setdefault(axis, size) != size:
                return False
    batches = {layout.batch for layout in reading.values()} - {()}
    if "Y" in reading:  # pilots and settings can be shared by a batch, but what was received cannot
        return batches <= {reading["Y"].batch}
    return len(batches) <= 1


def batch_of(reading: Reading) -> Shape:
    """The sizes of the batch axes, on which the arrays agree."""
    return max(layout.batch for layout in reading.values())


def described(reading: Reading) -> str:
    """As in "X 6×3 as M×K_P"."""
    return ", ".join(f"{name} {show(x.shape)} as {show(x.axes)}" for name, x in reading.items())


def choices(rivals: Sequence[Reading], section: str) -> str:
    """The options that choose each of `rivals`."""
    names = [name for name in rivals[0] if len({reading[name] for reading in rivals}) > 1]
    listed = [
        " ".join(f"{section}axes.{name}=[{','.join(reading[name].axes)}]" for name in names)
        for reading in rivals[:_MAX_NAMED]
    ]
    return " or ".join(listed + ["another order"] * (len(rivals) > _MAX_NAMED))


def rows_as_users(reading: Reading) -> Reading:
    """Take each of the mobile station's antennas for a user with one."""
    return {
        name: layout._replace(axes=tuple(BATCH if axis == "M" else axis for axis in layout.axes))
        for name, layout in reading.items()
    }

"""What deserves a warning in a reading whose sizes do fit."""

import math

from krosbl_torch.files.axes import BATCH, Convention
from krosbl_torch.files.readings import Reading, batch_of, described, rows_as_users
from krosbl_torch.files.stored import show
from krosbl_torch.files.variables import Variables

_LIKE_FREQUENCIES = r"f|f_?(k|sc|sub)|freq\w*|sub_?carrier\w*"


def doubt_order(file: Variables, reading: Reading, convention: Convention) -> None:
    """A transposed array may have been conjugated as well."""
    moved = [
        f"{described({name: layout})}, not {convention.wanted(name)}"
        for name, layout in reading.items()
        if layout.moved
    ]
    if moved:
        conjugating = "' rather than .'" if file.matlab else ".conj().T"
        file.doubts.append(
            f"read {'; '.join(moved)}, as the sizes allow nothing else. No conjugate was "
            f"taken: if you transposed with {conjugating}, undo that and save the file again"
        )


def doubt_direction(file: Variables, reading: Reading, downlinks: list[Reading]) -> None:
    """The surface is usually the largest array, so a reading that makes it larger is likelier."""
    L = reading["H_bs"].size("L")
    for other in downlinks:
        if other["H_bs"].size("L") > L or all(layout.moved for layout in reading.values()):
            other = other if batch_of(other) else rows_as_users(other)
            file.doubts.append(
                f"read {described(reading)}, with L={L}. If the channels were stored for the "
                f"downlink ({described(other)}), say {file.section}downlink=true, and else "
                f"{file.section}downlink=false"
            )
            return


def doubt_band(file: Variables, reading: Reading) -> None:
    """Subcarriers that come without their frequencies look like users or antennas."""
    if "Theta" in reading and "Y" not in reading:  # a design is the same over the band
        return
    batch, key = batch_of(reading), file.key("frequencies")
    free = dict.fromkeys(batch, "users") | {next(iter(reading.values())).size("B"): "antennas"}
    for name, length in file.vectors(_LIKE_FREQUENCIES):
        if length in free:
            file.doubts.append(
                f"an axis of {length} was read as {free[length]}. If it counts the subcarriers in "
                f"{name}, say {key}={name}, and else {key}=null"
            )
            return
    if len(batch) > 1:
        file.doubts.append(
            f"axes of {show(batch)} were read as {BATCH}={math.prod(batch)} users. If one counts "
            f"subcarriers, save their `frequencies` in Hz, and else say {key}=null"
        )

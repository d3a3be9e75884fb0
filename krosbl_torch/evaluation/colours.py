"""A method's colour, which is the same in every figure. An untrained twin has a paler one."""

import colorsys

from matplotlib.colors import to_hex

from krosbl_torch.evaluation.identity import digest

_COLOURS = {
    "auto": "#d62728",
    "unfolded-spectra": "#1f77b4",
    "spectra": "#8fc1e8",
    "unfolded-paths": "#2ca02c",
    "paths": "#98df8a",
    "unfolded": "#7b3fb0",
    "unfolded-few": "#393b79",
    "unfolded-fine": "#c2379a",
    "fixed-point": "#c5b0d5",
    "unfolded-svd": "#b35400",
    "svd": "#ff9f40",
    "unfolded-am": "#0b7a85",
    "am": "#4fd0dd",
    "sweep": "#8c564b",
    "pc-krosbl": "#c49c94",
    "dsbl": "#bcbd22",
    "sbl": "#637939",
    "omp": "#f7a1c4",
    "nomp": "#e6a800",
    "ls": "#b0b0b0",
    "lmmse": "#707070",
    "als": "#ad494a",
    "oracle": "#000000",
    "crb": "#303030",
}


def colour_of(label: str) -> str:
    """Any other label has a colour that follows from its text."""
    hue, lightness = (int(digest(label)[i : i + 3], 16) / 16**3 for i in (0, 3))
    return _COLOURS.get(label, to_hex(colorsys.hls_to_rgb(hue, 0.3 + 0.3 * lightness, 0.7)))

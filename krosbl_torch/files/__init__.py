"""Pilots, channels, designs and estimates in files.

A file is read in three steps: `variables` finds the arrays, `arrangement` orders their axes, and
`read` checks their values. In the results the batch axis comes first, whatever the file's format.

The modules of this folder share these terms:

- A library name is what this library calls a variable, such as Y, X or Theta. In the code it is
  often `ours`, and the file's name for the same variable is `theirs`.
- A catalog lists a file's variables without loading them. A `Stored` describes one of them.
- A layout names each axis of one stored array, and an arrangement gives a layout to every array.
- A pattern is one setting of a planar surface, stored as a matrix of rows × columns.
- A log is a text table with a row for each setting. A sweep is a file that holds one setting's
  traces over frequency.

The axes are n for the channels, F for the subcarriers, K_I for the surface's settings, K_P for the
pilot symbols, L for the elements, G for the elements of a connected group, M for the user's
antennas, B for the station's antennas, and R for the outputs of its combiner.
"""

from krosbl_torch.files.atomic import atomic_write
from krosbl_torch.files.read import PilotFile, read_channels, read_design, read_links, read_pilots
from krosbl_torch.files.write import check_output, read_estimate, write_design, write_estimate

__all__ = [
    "PilotFile",
    "atomic_write",
    "check_output",
    "read_channels",
    "read_design",
    "read_estimate",
    "read_links",
    "read_pilots",
    "write_design",
    "write_estimate",
]

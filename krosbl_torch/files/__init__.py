"""Measurements, channels, designs and estimates in files.

A file is read in three steps: `variables` finds the arrays, `arrangement` orders their axes, and
`read` checks their values. In the results the batch axis comes first, whatever the file's format.

The modules of this folder share these terms:

- A setting is one configuration of the surface, and Theta holds the settings. X holds the pilots,
  and Y the received signal. A design is an X and a Theta. A measurement is Y, Theta, and perhaps
  X. In public names such as `PilotFile` and `read_pilots`, "pilots" means the whole measurement.
- H_ms is the user's link to the surface, H_bs the station's link from it, and H_direct the path
  that bypasses the surface. MS is the user's mobile station, BS the base station, IRS the surface.
- A library name is what this library calls a variable, such as Y, X or Theta. In the code it is
  often `ours`, and the file's name for the same variable is `theirs`.
- The library's order of axes is the one that the readers return. After any n and F, Y has the axes
  (K_I, B, K_P), X (M, K_P), Theta (L, K_I), H_bs (B, L) and H_ms (L, M). The documented order is
  the one that is expected in a file. It differs only in a .mat file, where F and n come last and
  Y is (B, K_P, K_I, [F], [n]).
- A catalog maps the names in a file to functions that each return a `Stored`. That has an array's
  `shape` and `dtype`, and a `load()` that reads its values. Its `kind` is TABLE for a text table,
  SWEEP for traces from a folder of sweeps, and "" for an array from a binary file.
- An argument `file` is usually a `Variables`, which is an open file. `file.stored` maps library
  names to their `Stored`, `file.names` holds the file's names that the user has assigned, and
  `file.matlab` is true for a .mat file. `file.warnings` are issued when the file is closed.
- A layout names each axis of one stored array, and an arrangement gives a layout to every array.
- A pattern is one setting of a planar surface, stored as a matrix of rows × columns.
- A log is a text table with a row for each setting. A sweep is a file that holds one setting's
  traces over frequency, as a network analyser saves them. Touchstone (.s2p) is one such format.
  A reading is what was received under one setting.

The axes are n for the batch of observations (which messages call channels or users), F for the
subcarriers, K_I for the surface's settings, K_P for the pilot symbols, L for the elements, G for
the elements of a connected group, M for the user's antennas, B for the station's antennas, and R
for the outputs of its combiner. An axis in square brackets, as in (n, [F], B, L), may be absent.

`require(condition, message)` raises a `KroSBLError` unless the condition holds. A message often
suggests an option, such as names.Y=rx. `file.key("Y")` gives that option's name, and
`file.section` is its prefix in the config, such as "data.", or None if there are no options.

These helpers are used throughout:

- `show(shape)` formats sizes or names of axes, as in 16×6. `squeezed(shape)` drops the sizes of 1.
- Calling a catalog's entry raises `Unusable` if the variable is not a numeric array.
- `file.load(name)` reads a variable as it is stored. `file.record(name, axes)` notes its layout in
  `file.log`, the printed summary. `file.inventory()` lists the file's variables for a message.
- `file.add(ours, theirs)` enters a variable in `file.stored`, or returns False if there is none.
- `file.skip(name, problem)` warns that a variable was not used, or raises an error if the user has
  named that variable.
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

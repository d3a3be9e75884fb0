"""Pilots, channels, designs and estimates in files.

A file is read in three steps: `variables` finds the arrays, `arrangement` orders their axes, and
`read` checks their values. In the results the batch axis comes first, whatever the file's format.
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

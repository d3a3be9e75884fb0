"""Pilots, channels, designs and estimates in files.

On this side of the interface the batch axis always comes first, whatever the file's format.
"""

from krosbl_torch.files.atomic import atomic_write
from krosbl_torch.files.estimate import read_estimate, write_estimate
from krosbl_torch.files.read import PilotFile, read_channels, read_design, read_links, read_pilots
from krosbl_torch.files.write import check_output, write_design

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

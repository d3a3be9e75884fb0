"""Newtonised orthogonal matching pursuit."""

from dataclasses import replace

from krosbl_torch.measurement.pilots import Pilots
from krosbl_torch.paths.method import without_gradients
from krosbl_torch.paths.solvers import Pursuit
from krosbl_torch.result import ChannelEstimate


def nomp(pilots: Pilots) -> ChannelEstimate:
    """Newtonised orthogonal matching pursuit: free paths, grown from nothing."""
    return without_gradients(replace(pilots, users=1), Pursuit())

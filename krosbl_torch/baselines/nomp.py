"""Newtonised orthogonal matching pursuit: free paths, grown from nothing."""

from dataclasses import replace

import torch

from krosbl_torch.core import trees
from krosbl_torch.core.modes import full_precision
from krosbl_torch.models.paths import fits, search
from krosbl_torch.models.paths.fits import PathFit
from krosbl_torch.models.paths.network import estimate_of
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate

_PATIENCE = 3  # one new path often pays only once the next has freed its neighbours


@full_precision
def nomp(pilots: Measurement) -> ChannelEstimate:
    """Take each user alone, in double precision."""
    return trees.without_gradients(_estimate, replace(pilots, users=1))


def _estimate(pilots: Measurement) -> ChannelEstimate:
    view = PathView.of(pilots, bool(pilots.options.near_field), torch.complex128)
    return estimate_of(
        pilots, view, fits.checked(view, free_paths(view), lambda _, s: free_paths(s))
    )


def free_paths(view: PathView, most: int = search.MOST_PATHS) -> PathFit:
    whole = view.whole()
    return fits.of_paths(view, search.best(whole, search.pursue(whole, 1, _PATIENCE, most)))

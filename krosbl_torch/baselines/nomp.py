"""Newtonised orthogonal matching pursuit: free paths, grown from nothing."""

from dataclasses import replace

import torch

from krosbl_torch.core.modes import full_precision
from krosbl_torch.models.paths import fits, search
from krosbl_torch.models.paths.conversion import estimate_of, view_of
from krosbl_torch.models.paths.fits import PathFit
from krosbl_torch.models.paths.method import without_gradients
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate

_PATIENCE = 3  # one new path often pays only once the next has freed its neighbours


@full_precision
def nomp(pilots: Measurement) -> ChannelEstimate:
    """Take each user alone, in double precision."""

    def estimate() -> ChannelEstimate:
        alone = replace(pilots, users=1)
        view, units = view_of(alone, bool(pilots.near_field), torch.complex128)
        fit = fits.checked(view, free_paths(view), lambda _, seen: free_paths(seen))
        return estimate_of(alone, view, units, fit)

    return without_gradients(estimate)


def free_paths(view: PathView, most: int = search.MOST_PATHS) -> PathFit:
    whole = view.whole()
    return fits.of_paths(view, search.best(whole, search.pursue(whole, 1, _PATIENCE, most)))

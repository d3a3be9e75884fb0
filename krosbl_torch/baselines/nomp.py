"""Newtonised orthogonal matching pursuit: free paths, grown from nothing."""

from dataclasses import replace

import torch

from krosbl_torch.measurement.pilots import Pilots
from krosbl_torch.paths import fits, forecast, pursuit
from krosbl_torch.paths.conversion import estimate_of, sounding_of
from krosbl_torch.paths.fits import Fit
from krosbl_torch.paths.method import without_gradients
from krosbl_torch.paths.sounding import Sounding
from krosbl_torch.result import ChannelEstimate
from krosbl_torch.sbl.modes import full_precision

_PATIENCE = 3  # one new path often pays only once the next has freed its neighbours


@full_precision
def nomp(pilots: Pilots) -> ChannelEstimate:
    """Take each user alone, in double precision."""

    def estimate() -> ChannelEstimate:
        alone = replace(pilots, users=1)
        sounding, units = sounding_of(alone, bool(pilots.near_field), torch.complex128)
        fit = forecast.checked(sounding, free_paths(sounding), lambda _, seen: free_paths(seen))
        return estimate_of(alone, sounding, units, fit)

    return without_gradients(estimate)


def free_paths(sounding: Sounding, most: int = pursuit.MOST_PATHS) -> Fit:
    whole = sounding.whole()
    return fits.of_paths(sounding, pursuit.best(whole, pursuit.pursue(whole, 1, _PATIENCE, most)))

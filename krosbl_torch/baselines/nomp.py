"""Newtonised orthogonal matching pursuit: off-grid paths, added one at a time."""

from dataclasses import replace

import torch

from krosbl_torch.core import trees
from krosbl_torch.core.precision import full_precision
from krosbl_torch.models.paths import fits, search
from krosbl_torch.models.paths.fits import PathFit
from krosbl_torch.models.paths.network import estimate_of
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate

_PATIENCE = 3  # one new path often improves the fit only once the next has been added


@full_precision
def nomp(pilots: Measurement) -> ChannelEstimate:
    """Take each user alone, in double precision."""
    return trees.without_gradients(_estimate, replace(pilots, users=1))


def _estimate(pilots: Measurement) -> ChannelEstimate:
    view = PathView.of(pilots, bool(pilots.options.near_field), torch.complex128)
    fit = fits.checked(view, _pursue(view), lambda _, part: _pursue(part))
    return estimate_of(pilots, view, fit)


def _pursue(view: PathView) -> PathFit:
    """Add paths one at a time, each refined by Newton steps, and keep the best model order."""
    whole = view.whole()
    hypotheses = search.pursue(whole, 1, _PATIENCE, search.MOST_PATHS)
    return fits.of_paths(view, search.best(whole, hypotheses))

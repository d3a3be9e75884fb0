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

# The search ends once up to this many new paths in a row have not raised the evidence. It is above
# 1 because a new path often improves the fit only once the next has been added.
_PATIENCE = 3


@full_precision
def nomp(pilots: Measurement) -> ChannelEstimate:
    """Estimate the channel as a sum of paths, for each user alone and in double precision."""
    return trees.without_gradients(_estimate, replace(pilots, users=1))


def _estimate(pilots: Measurement) -> ChannelEstimate:
    """Search for the paths, and predict their error with the path network's own steps."""
    view = PathView.of(pilots, bool(pilots.options.near_field), torch.complex128)
    # If a fit has many parameters, `checked` cross-validates it: the search is repeated on `part`,
    # which lacks some of the settings.
    fit = fits.checked(view, _pursue(view), lambda _, part: _pursue(part))
    return estimate_of(pilots, view, fit)


def _pursue(view: PathView) -> PathFit:
    """Add paths one at a time, each refined by Newton steps, and keep the best number of them.

    The best number is the one with the highest evidence.
    """
    problem = view.whole()  # Each path has a direction of its own at all three arrays.
    hypotheses = search.pursue(problem, width=1, patience=_PATIENCE, most=search.MOST_PATHS)
    return fits.of_paths(view, search.best(problem, hypotheses))

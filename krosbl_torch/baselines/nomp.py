"""Newtonised orthogonal matching pursuit: off-grid paths, added one at a time.

A path has a complex gain and a direction at each of the surface, the user and the station. The
evidence of a list of paths is its marginal likelihood, with a penalty for its parameters. The steps
are those of this package's path network in `models/paths/`, with no learned part.
"""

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

# The search ends once this many new paths in a row have not raised the evidence, or after only one
# if the known noise explains the best fit's residual. The number is above 1 because a new path
# often improves the fit only once the next has been added.
_PATIENCE = 3


@full_precision
def nomp(measurement: Measurement) -> ChannelEstimate:
    """Estimate the channel as a sum of paths, for each user alone and in double precision.

    `full_precision` switches off PyTorch's autocast and TF32 during the call.
    """
    # `users` counts the consecutive observations that share H_bs and would be fitted jointly.
    # `without_gradients` calls `_estimate` in PyTorch's inference mode.
    return trees.without_gradients(_estimate, replace(measurement, users=1))


def _estimate(measurement: Measurement) -> ChannelEstimate:
    """Search for the paths, and return their channel and its predicted NMSE."""
    # A `PathView` is the measurement at unit scale, with the geometry of its arrays. In the near
    # field, the paths may have curved wavefronts at the surface.
    has_curved_wavefronts = bool(measurement.options.near_field)
    view = PathView.of(measurement, has_curved_wavefronts, torch.complex128)
    fit = _pursue(view)
    # `checked` revises the fit's expected error, and leaves its paths unchanged. It cross-validates
    # each observation whose fit has over 0.9 parameters per entry of Y that carries signal. The
    # lambda fits those observations again, given their indices and a view with some of Y held out.
    fit = fits.checked(view, fit, lambda _, training_view: _pursue(training_view))
    return estimate_of(measurement, view, fit)  # This restores the caller's units.


def _pursue(view: PathView) -> PathFit:
    """Add paths one at a time, each refined by Newton steps, and keep the best number of them.

    The best number is the one with the highest evidence. The result holds the paths, their channel,
    the residual and the channel's expected error.
    """
    # This problem models the cascaded channel as a sum of independent paths, and not as two links.
    problem = view.cascaded_problem()
    # `width` is the number of competing lists of paths in a beam search, so 1 is a greedy search.
    # `most` limits the number of paths. The result is the list, of any length, with most evidence.
    best_list = search.pursue(problem, width=1, patience=_PATIENCE, most=search.MOST_PATHS)
    # `best` refines the list to convergence, and drops paths while that raises the evidence.
    posterior = search.best(problem, best_list)  # the paths, and the posterior of their gains
    return fits.of_paths(view, posterior)

"""Plane or curved wavefronts: a score test on a first pass of plane ones, and then evidence."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.models.paths import fits, stacks
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.apertures import ArrayAperture
from krosbl_torch.models.paths.conversion import Units
from krosbl_torch.models.paths.fits import excess
from krosbl_torch.models.paths.links import USER, PathState
from krosbl_torch.models.paths.posterior import gauss_newton, infer
from krosbl_torch.models.paths.problem import Axis
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics.arrays import Array
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import map_values, with_rows

_SIGNIFICANT = 13.0  # noise variances, beyond the half of one that each coordinate takes by chance
_UNFINISHED = 3.0  # what paths not yet found add to a user's score, which no crowd averages out
_LONG = 24  # wavelengths, from which a near source turns the edges' phases by a radian or more
_UNEXPLAINED = 0.01  # of the pilots' energy, beyond the noise
_FAN = 0.9  # parameters for each setting
_LEAD = 5.0  # the log evidence that curved fronts must earn
_SAMPLE = 48  # users of a crowd, on whom curved fronts are tried first


class FirstPass(NamedTuple):
    view: PathView
    units: Units
    links: PathState


# An estimate, each user's log evidence (n,), and whatever else a method keeps for each user.
Finished = tuple[Any, ...]


def on_best_fronts(
    pilots: Measurement,
    begin: Callable[[Measurement, bool], FirstPass],
    finish: Callable[[Measurement, FirstPass], Finished],
    sides: Sequence[int] = two_links.BOTH,
) -> Finished:
    """Call begin(pilots, curved) and then `finish`: as told, or else with plane fronts and, where
    curved ones lead after the first pass, with those too. `sides` are the links that they fit."""

    @torch.no_grad()
    def evidence(first: FirstPass) -> Tensor:
        return fits.evidence_of_links(first.view, first.links, sides).flatten(1).sum(1)

    found = finish(pilots, first := begin(pilots, bool(pilots.near_field)))
    if pilots.near_field is not None:
        return found
    groups = torch.arange(len(pilots), device=pilots.Y.device).view(-1, pilots.users)
    suspects = may_be_curved(first.view, first.links).nonzero().flatten()
    if len(suspects) and pilots.users > 2 * _SAMPLE:
        rows = groups[suspects, :: pilots.users // _SAMPLE][:, :_SAMPLE].flatten()
        plane, bent = (begin(replace(pilots[rows], users=_SAMPLE), c) for c in (False, True))
        suspects = suspects[evidence(bent) > evidence(plane) + _LEAD]
    if len(suspects) and pilots.frequencies is not None and sides == two_links.BOTH:
        # Errors that all subcarriers share look like a large gain in evidence, but not on one.
        Y = pilots.Y[:, len(pilots.frequencies) // 2]
        one = replace(pilots, Y=Y, frequencies=None)[groups[suspects].flatten()]
        lead = evidence(begin(one, True)) - evidence(begin(one, False))
        suspects = suspects[
            (lead > 2 * _SIGNIFICANT) | ~_leaves_much(first.view, first.links)[suspects]
        ]
    if not len(suspects):
        return found
    bent = begin(pilots[groups[suspects].flatten()], True)
    leads = (evidence(bent) > evidence(stacks.take(first, suspects)) + _LEAD).nonzero().flatten()
    if not len(rows := groups[suspects[leads]].flatten()):
        return found
    curved = finish(pilots[rows], stacks.take(bent, leads))
    earned = (curved[1] - found[1][rows]).view(-1, pilots.users).sum(1)
    wins = (earned > _LEAD).repeat_interleave(pilots.users)
    return with_rows(found, rows[wins], map_values(lambda tensor: tensor[wins], curved))


@torch.no_grad()
def may_be_curved(view: PathView, links: PathState) -> Tensor:
    """Return the verdict (n,) for each group. The station's curvature shows in its users' paths."""
    conditional = two_links.conditioned(view, links, USER, 2)
    surface, *later = conditional.problem.axes
    plane = surface.aperture
    curved = ArrayAperture(plane.array, plane.stretch, 1, curved=True)
    extra = curved.dims - plane.dims
    bent = Axis.of(curved, surface.sensing)._replace(other_link=surface.other_link)
    problem = conditional.problem._replace(axes=(bent, *later))
    paths = links.user.paths
    flat, free = (
        infer(m, p)
        for m, p in ((conditional.problem, paths), (problem, paths.widened(plane.dims, extra)))
    )
    promised = [
        (gauss_newton(m, p, p.residual_var.new_full((1,), 1e-3)).mT.flatten(-2) * p.slope).sum(-1)
        for m, p in ((conditional.problem, flat), (problem, free))
    ]
    chance = extra / 2 * paths.present.sum(-1)
    score = ((promised[1] - promised[0]) / flat.residual_var - chance).flatten(1).sum(1)
    score = score - _UNFINISHED * (view.users - 1)
    # A short array is seldom near enough, and neighbouring rays can pass for a curved front.
    if not _is_long(plane.array):
        return score > 2 * _SIGNIFICANT * view.users**0.5
    # A strongly curved front is fitted by a fan of plane ones, or not at all. The test is
    # blind to both.
    spoiled = flat.parameters.flatten(1).mean(1) > _FAN * surface.sensing.shape[-2]
    return (score > _SIGNIFICANT * view.users**0.5) | spoiled | _leaves_much(view, links)


def _leaves_much(view: PathView, links: PathState) -> Tensor:
    left = excess(view, two_links.residual(view, links), view.samples)
    return left.flatten(1).mean(1) > _UNEXPLAINED


def _is_long(array: Array) -> bool:
    return any(d * n > _LONG for d, n in zip(array.spacings, array.shape, strict=True))

"""Estimating the channels of a site's users."""

from dataclasses import replace

import torch

from krosbl_torch.core.errors import require
from krosbl_torch.estimation.auto import Station, blended
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.models.site import Site
from krosbl_torch.physics.measurement import Measurement, shared
from krosbl_torch.result import ChannelEstimate


def at_site(site: Site, pilots: Measurement) -> Measurement:
    """Return the pilots with the site's arrays, and with what its states really reflect."""
    found, known = (pilots.arrays.irs, pilots.arrays.bs), (site.irs, site.bs)
    for name, letter, theirs, ours in zip(("irs", "bs"), "LB", found, known, strict=True):
        require(
            theirs.size == ours.size,
            f"the site was learned for {letter} = {ours.size}, but the pilots have {theirs.size}",
        )
        require(
            theirs.shape in (ours.shape, (ours.size,)),
            f"the site was learned for {name}_shape {ours.shape}, not {theirs.shape}",
        )
    require(
        (pilots.frequencies is not None and len(pilots.frequencies) > 1) == bool(site.carrier),
        "the site was learned over a band, so it needs pilots on several frequencies"
        if site.carrier
        else "the site was learned at one frequency: learn it again with frequencies",
    )
    Theta = shared(pilots.Theta)
    if site.states is not None:
        Theta = site.states.reflected(Theta.mT.to(torch.complex128))[0].mT
    arrays = pilots.arrays._replace(irs=site.irs, bs=site.bs)
    return replace(pilots, Theta=Theta.expand(len(pilots), -1, -1), arrays=arrays)


def on_site(site: Site, pilots: Measurement) -> ChannelEstimate:
    """Fit each user's own link, given the site's. The pilots come from `at_site`."""
    gains = site.element_gains.to(pilots.Y)
    pilots = replace(
        pilots,
        Theta=(shared(pilots.Theta) * gains.unsqueeze(1)).expand(len(pilots), -1, -1),
        near_field=site.near_field or pilots.near_field,
        users=1,  # the site holds all that they have in common
    )

    def station(view: PathView) -> two_links.PathLink:
        surface = view.irs.aperture
        paths = site.station(view.y)
        paths = paths.widened(surface.angles, 0 if site.near_field else surface.curvature_dims)
        return two_links.link_of(view, two_links.STATION, paths)

    estimate = blended(pilots, Station(station, site.known_link(), site.carrier))
    estimate = replace(estimate, predicted_nmse=(estimate.predicted_nmse + site.error).clamp_max(1))
    band = estimate._band and estimate._band.through(gains)
    return replace(estimate, cascaded=estimate.cascaded * gains, _band=band, _states=site.states)

"""Estimating the channels of a site's users."""

from dataclasses import replace

from krosbl_torch.auto.policy import Station, blended
from krosbl_torch.errors import require
from krosbl_torch.measurement.pilots import Pilots, shared
from krosbl_torch.paths import links as two
from krosbl_torch.paths.sounding import Sounding
from krosbl_torch.result import ChannelEstimate
from krosbl_torch.site.site import Site


def on_site(site: Site, pilots: Pilots) -> ChannelEstimate:
    """Fit each user's own link, given the site's."""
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
    gains, states, Theta = site.element_gains.to(pilots.Y), site.states, shared(pilots.Theta)
    if states is not None:
        Theta = states.reflected(Theta.mT)[0].mT
    pilots = replace(
        pilots,
        Theta=(Theta * gains.unsqueeze(1)).expand(len(pilots), -1, -1),
        arrays=pilots.arrays._replace(irs=site.irs, bs=site.bs),
        near_field=site.near_field or pilots.near_field,
        users=1,  # the site holds all that they have in common
    )

    def station(sounding: Sounding) -> two.Link:
        surface = sounding.irs.aperture
        paths = site.station(sounding.y)
        paths = paths.widened(surface.angles, 0 if site.near_field else surface.bends)
        return two.link_of(sounding, two.STATION, paths)

    estimate = blended(pilots, Station(station, None, site.carrier))
    estimate = replace(estimate, predicted_nmse=(estimate.predicted_nmse + site.error).clamp_max(1))
    band = estimate._band and estimate._band.through(gains)
    return replace(estimate, cascaded=estimate.cascaded * gains, _band=band, _states=states)

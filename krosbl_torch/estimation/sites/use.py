"""Estimating the channels of a site's users, given what `fit_site` has learned.

The surface has L elements, and the base station B antennas. The method `auto` runs several
candidate estimators, and blends them with weights from a network, the referee.
"""

from dataclasses import replace

import torch

from krosbl_torch.core.errors import require
from krosbl_torch.estimation import candidates
from krosbl_torch.estimation.auto import Auto
from krosbl_torch.estimation.features import AS_IF_USERS
from krosbl_torch.models.network import ChannelEstimator
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.stages import PathStages
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.models.registry import shipped
from krosbl_torch.models.site import Site
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate


class AtSite(ChannelEstimator):
    """The method `auto` for a known site. Only each user's own link to the surface is unknown."""

    # This tells `pipeline.py` that `estimate` itself decides on a direct path, as `auto` does.
    weighs_candidates = True

    def __init__(self, site: Site) -> None:
        super().__init__()
        self.site = site

    def accept(self, measurement: Measurement) -> Measurement:
        """Check that the measurement belongs to this site, and apply the site's calibration.

        The result has the site's array geometries, and the states' true values in Theta.
        """
        site = self.site
        Theta = measurement.Theta
        for name, letter, given, learned in (
            ("irs", "L", measurement.arrays.irs, site.irs),
            ("bs", "B", measurement.arrays.bs, site.bs),
        ):
            require(
                given.size == learned.size,
                f"the site was learned for {letter} = {learned.size}, "
                f"but the pilots have {given.size}",
            )
            require(
                given.shape in (learned.shape, (learned.size,)),
                f"the site was learned for {name}_shape {learned.shape}, not {given.shape}",
            )
        # The site has a carrier frequency only if it was learned on several subcarriers.
        require(
            (measurement.frequencies is not None and len(measurement.frequencies) > 1)
            == bool(site.carrier),
            "the site was learned over a band, so it needs pilots on several frequencies"
            if site.carrier
            else "the site was learned at one frequency: learn it again with frequencies",
        )
        if site.states is not None:
            # In settings (..., L), `reflected` replaces each state's nominal value, which is the
            # coefficient that the caller gave, by its true one.
            true_settings, _ = site.states.reflected(Theta.mT.to(torch.complex128))
            Theta = true_settings.mT
        return replace(
            measurement, Theta=Theta, arrays=measurement.arrays._replace(irs=site.irs, bs=site.bs)
        )

    def estimate(self, measurement: Measurement) -> ChannelEstimate:
        """Estimate the channels, which include the site's element gains.

        The gains are first moved into the settings, so that the links to be fitted are those of an
        ideal surface. Afterwards they are multiplied into the estimate.
        """
        site = self.site
        gains = site.element_gains.to(measurement.Y)  # (L,)
        # The site already holds all that its users share, so each user is estimated alone.
        # `with_settings` multiplies each row of Theta (n, L, K_I) by its element's gain.
        measurement = replace(measurement, users=1).with_settings(gains.unsqueeze(1).mul)
        near_field = site.near_field or measurement.options.near_field
        # `site.error` is the gains' mean squared error, which is added to the predicted NMSE.
        measurement = measurement.assuming(near_field=near_field, site_error=float(site.error))

        def station(view: PathView) -> two_links.PathLink:
            """Return the site's station link, with its paths in the coordinates of this view.

            A path's coordinates start with its direction at the surface. If the view models curved
            wavefronts and the site does not, curvatures of zero are inserted after that direction.
            """
            surface = view.irs.aperture
            paths = site.station(like=view.y)  # the stored paths, in y's precision and device
            # A direction has `step_dims` coordinates, and a curved wavefront `curvature_dims` more.
            missing_curvatures = 0 if site.near_field else surface.curvature_dims
            paths = paths.with_zero_coordinates(at=surface.step_dims, count=missing_curvatures)
            return two_links.link_of(view, two_links.STATION, paths)

        # The candidates are the path layers and the spectrum layers, given what the site knows of
        # the station's link, and the least-squares methods, which have no angular model. One method
        # can give several candidates, such as a first pass and its refinement, and `named` lists
        # those of a method. The stored paths refer to the frequency `site.carrier`.
        path_stages = PathStages(shipped(candidates.PATHS), station, site.carrier)
        station_matrix = site.known_link(measurement.Y.device)  # None if the site stores only paths
        site_candidates = [
            *candidates.of_paths("site-paths", path_stages),
            *candidates.of_spectra("site-spectra", shipped(candidates.SPECTRA), station_matrix),
            *(stage for name in candidates.UNSTRUCTURED for stage in candidates.named(name)),
        ]
        referee = shipped("judge")  # "judge" is the name of the pretrained referee.
        # The referee is told that a large group of `AS_IF_USERS` (16) users shares the station's
        # link, since sharing makes that link accurate, as the site does.
        estimate = Auto(site_candidates, referee, users=AS_IF_USERS).estimate(measurement)
        assert estimate.links is not None
        # `_band`, if not None, extends the estimate to other subcarriers, and needs the gains too.
        band = estimate._band and estimate._band.with_element_gains(gains)
        return replace(
            estimate,
            cascaded=estimate.cascaded * gains,
            links=estimate.links._replace(H_bs=estimate.links.H_bs * gains),
            # `auto`'s own element gains are 1, except for elements that it found to be faulty.
            element_gains=estimate.element_gains * gains,
            _band=band,
            _states=site.states,  # With these, `estimate.channel(theta)` takes nominal values.
        )

"""Learning a site from its users' pilots."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from krosbl_torch.channel import codes
from krosbl_torch.channel.arrays import Shape, Spacing
from krosbl_torch.errors import KroSBLWarning, require, require_memory
from krosbl_torch.measurement.arguments import check_pilots
from krosbl_torch.measurement.pilots import Pilots, shared
from krosbl_torch.paths import fits, forecast
from krosbl_torch.paths.conversion import sounding_of
from krosbl_torch.paths.fronts import may_be_curved
from krosbl_torch.paths.method import trained_layers
from krosbl_torch.paths.sounding import Sounding
from krosbl_torch.result import DOUBTFUL
from krosbl_torch.site import calibration
from krosbl_torch.site.site import Site


def fit_site(
    Y: Any,
    X: Any,
    Theta: Any,
    noise_var: Any = None,
    *,
    irs_shape: Shape | None = None,
    ms_shape: Shape | None = None,
    bs_shape: Shape | None = None,
    spacing: Spacing = 0.5,
    direct: bool | None = None,
    combiner: Any = None,
    frequencies: Any = None,
    near_field: bool | None = None,
    theta_as: str | None = None,
    progress: bool = True,
    on_round: Callable[[int, float, Tensor], object] | None = None,
) -> Site:
    """Learn the link to the base station, and each element's gain, from its users' pilots alone.

    The result serves as `method=` in `estimate_channel`, which describes most arguments. All batch
    axes count users of the one surface. Unless `direct` is False, a direct path is allowed for.

    Args:
        on_round: called with a round's number, the energy in dB of held-out settings that is not
            predicted (noise included), and the element gains (L,).
    """
    link = {"combiner": combiner, "frequencies": frequencies, "theta_as": theta_as}
    pilots, _, given = check_pilots(
        Y, X, Theta, noise_var, (irs_shape, ms_shape, bs_shape), spacing,
        direct=direct, near_field=near_field, **link,
    )  # fmt: skip
    L, settings = pilots.Theta.shape[1:]
    require(len(pilots) > 1, f"a site needs the pilots of several users, not {len(pilots)}")
    require(settings > 2, f"a site needs K_I of at least 3, not {settings}")
    require(pilots.Y.any(), "Y is all zero, so there is no site to learn")
    require(
        theta_as is not None or not codes.looks_coded(shared(pilots.Theta)),
        'Theta looks like a code: say which with theta_as, or pass theta_as="coefficients"',
    )
    require_memory(4 * 16 * L**2, f"the gains of {L} elements", "learn a part of the surface")
    pilots = replace(pilots.to(given), users=len(pilots))
    pilots = pilots if pilots.direct is False else pilots.without_direct()

    with torch.no_grad(), tqdm(total=0, desc="Site", unit="round", disable=not progress) as bar:
        rounds = 0
        for curved in (False, True) if pilots.near_field is None else (pilots.near_field,):
            sounding = sounding_of(pilots, curved, torch.complex128)[0]
            bar.total += calibration.ROUNDS
            for found in calibration.calibrate(sounding, trained_layers()):
                bar.update()
                if on_round is not None and found.held_out is not None:
                    on_round(
                        rounds := rounds + 1, 10 * math.log10(found.held_out + 1e-30), found.gains
                    )
            sounding = calibration.with_gains(sounding, found.gains)
            if curved or pilots.near_field is False or not may_be_curved(sounding, found.links):
                break
        _warn_if_poor(sounding, found)
    return _site_of(pilots, found, curved)


def _site_of(pilots: Pilots, found: calibration.Calibration, curved: bool) -> Site:
    irs, _, bs = pilots.arrays
    coordinates, gains, gamma = (tensor[0, 0, 0, 0] for tensor in found.links.station.paths)
    band = pilots.frequencies
    carrier = None if band is None or len(band) == 1 else float(band.mean())
    site = Site(
        irs.shape, bs.shape, [a.spacing for a in pilots.arrays], len(gamma), curved, carrier
    )
    real = torch.view_as_real
    values = (coordinates, real(gains), gamma, real(found.gains), found.error)
    site.load_state_dict(dict(zip(site.state_dict(), values, strict=True)))
    return site.eval()


def _warn_if_poor(sounding: Sounding, found: calibration.Calibration) -> None:
    fit = fits.of_links(sounding, found.links)
    left = forecast.excess(sounding, fit.residual, sounding.samples)
    if left.mean() + found.error > DOUBTFUL / 2:
        warnings.warn(
            "the site explains these pilots poorly: check that all users reach one base station "
            "through one surface, and irs_shape; or give more users, settings or power",
            KroSBLWarning,
            stacklevel=3,
        )

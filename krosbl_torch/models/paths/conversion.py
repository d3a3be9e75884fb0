"""From `Measurement` to the path methods' `PathView`, and from their `PathFit` to an estimate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core.kron import normalised
from krosbl_torch.models.paths.band import Band
from krosbl_torch.models.paths.fits import PathFit, predicted_nmse
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics.arrays import SIGNS, phasor
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import noise_bound
from krosbl_torch.result import ChannelEstimate, Paths


class Units(NamedTuple):
    """What takes a view's numbers back to the caller's: (n, U, 1, 1) in double precision."""

    y: Tensor
    gain: Tensor


def view_of(
    pilots: Measurement,
    curved: bool,
    dtype: torch.dtype | None = None,
    carrier: float | None = None,
) -> tuple[PathView, Units]:
    """Scale pilots that hold no direct path, group their users, and work in `dtype` if given."""
    # The rounding of the numbers as they came is noise too.
    rounding = max(4 * torch.finfo(pilots.Y.dtype).eps, 1e-13)
    pilots = pilots.to(dtype or pilots.Y.dtype)
    Y = pilots.Y.unsqueeze(1) if pilots.frequencies is None else pilots.Y

    def grouped(tensor: Tensor) -> Tensor:
        return tensor.unflatten(0, (-1, min(len(tensor), pilots.users))).unsqueeze(2)

    y, size = normalised(grouped(Y.mT), 4)
    size = size.unsqueeze(-1)
    sensing, norms = zip(
        *(normalised(grouped(S).unsqueeze(3), 2) for S in pilots.sensing[:3]), strict=True
    )

    def relative(noise_var: Tensor) -> Tensor:
        share = grouped(noise_var).unsqueeze(-1) / (size + (size == 0)).square()
        return share.clamp(rounding**2 / Y.shape[1:].numel(), 1e6).to(y.real.dtype)

    with torch.no_grad():
        bound = noise_bound(pilots)
        noise = relative(0 * bound), relative(bound)
    noise = noise if pilots.noise_var is None else (relative(pilots.noise_var), noise[1])
    band = pilots.frequencies
    ratios = None if band is None else band / (carrier or band.mean())
    view = PathView.of(y, sensing, pilots.arrays, ratios, noise, curved)
    seen = math.prod(norms) * y.shape[3] ** 0.5
    return view, Units(size, size * (seen > 0) / (seen + (seen == 0)))


def cascaded_of(pilots: Measurement, channel: Tensor, units: Units) -> Tensor:
    """Return a fit's channel (..., M, B, L) as the caller's: (n, M·B, L) or (n, F, M·B, L)."""
    scale = units.gain.to(channel.real.dtype)[..., None, None, None]
    return (channel * scale).view(len(pilots), *pilots.channel_shape)


def estimate_of(
    pilots: Measurement,
    view: PathView,
    units: Units,
    fit: PathFit,
    carrier: float | None = None,
) -> ChannelEstimate:
    with torch.no_grad():
        forecast = predicted_nmse(fit).where(units.gain > 0, 1)
        measured = (view.noise_bound.minimum(fit.residual_var(view)) * units.y.square()).flatten()
    return ChannelEstimate(
        cascaded=cascaded_of(pilots, fit.channel, units),
        noise_var=measured if pilots.noise_var is None else pilots.noise_var,
        predicted_nmse=forecast.flatten(),
        paths=_paths(pilots, view, units, fit, carrier),
        _band=Band.of(pilots, carrier),
    )


def _paths(
    pilots: Measurement, view: PathView, units: Units, fit: PathFit, carrier: float | None
) -> Paths:
    """List the paths as `Paths` describes them."""
    gains = (fit.gains * units.gain.to(fit.gains.real.dtype).unsqueeze(-1)).flatten(0, 3)
    number = (gains != 0).sum(1)
    order = gains.abs().argsort(dim=1, descending=True, stable=True)[:, : int(number.max())]
    gains = gains.gather(1, order)
    coordinates = fit.coordinates.flatten(0, 3).take_along_dim(order.unsqueeze(2), 1)
    problem = view.whole()
    parts = problem.split(coordinates * (gains != 0).unsqueeze(2))
    cosines = []
    for aperture, part, sign in zip(problem.apertures, parts, SIGNS, strict=False):
        array, steps = aperture.array, part[..., : aperture.angles]
        if view.band:  # squint tells apart the steps that differ by 2π
            cosines.append(sign * steps / array.phase_steps(steps))
        else:
            cosines.append(array.cosines(sign * steps))
        gains = gains * phasor(-steps @ aperture.centre)
    delays = None
    if pilots.frequencies is not None:
        phases = parts[3][..., 0] if view.band else torch.zeros_like(gains.real)
        delays = phases / (2 * math.pi * (carrier or float(pilots.frequencies.mean())))
    surface = view.irs.aperture
    flat = (0, surface.angles + 1 - surface.curvature_dims)
    curvatures = torch.nn.functional.pad(parts[0][..., surface.angles :], flat)
    return Paths(number, gains, *cosines, delays=delays, curvatures=curvatures)

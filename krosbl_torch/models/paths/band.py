"""Predicting a channel at subcarriers that carried no pilots, and completing the direct channel.

The cascaded channel is split into its fitted paths and a remainder. The paths are evaluated at the
new frequencies from their delays and directions, and the remainder is interpolated.

There are n users, F subcarriers with pilots and F' wanted ones. The user has M antennas, the
station B antennas and R outputs, and the surface L elements.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.models.paths import search
from krosbl_torch.models.paths.apertures import Aperture, BandAperture, superposed
from krosbl_torch.models.paths.layouts import aperture_of
from krosbl_torch.models.paths.problem import Axis, OpenAxis, PathProblem, receiver_axis
from krosbl_torch.physics import combiners
from krosbl_torch.physics.arrays import SIGNS, Arrays, phasor
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import Paths

# `_interpolated` adds this to its unit-norm periodogram over the delays, to keep the covariance of
# the subcarriers invertible. The value is empirical. A larger value would make the interpolation
# less selective in delay.
_PROFILE_FLOOR = 1e-3


@dataclass(frozen=True, eq=False)
class Band:
    """The geometry and frequencies that are needed to predict an estimate at other subcarriers."""

    arrays: Arrays  # the geometry of the surface, the MS and the BS, in that order
    carrier: float  # in Hz
    piloted: Tensor  # (F,): the frequencies that carried pilots, in Hz
    combiner: Tensor | None  # (R, B)
    element_gains: Tensor | None = None  # (L,): factors on the paths at the surface's elements

    @staticmethod
    def of(measurement: Measurement, carrier: float | None = None) -> "Band | None":
        """Return a measurement's band, or None unless it has several subcarriers.

        The `carrier` is by default the mean of their frequencies.
        """
        band = measurement.frequencies
        if band is None or len(band) == 1:
            return None
        return Band(measurement.arrays, carrier or float(band.mean()), band, measurement.combiner)

    def at_frequencies(
        self, cascaded: Tensor, forecast: Tensor, paths: Paths | None, frequencies: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the channel (n, F', M·B, L) and its forecast NMSE (n,) at `frequencies` (F',).

        `cascaded` (n, F, M·B, L), its `forecast` (n,) and its `paths` are the estimate at the
        subcarriers with pilots. The new forecast adds the errors of interpolation and of
        extrapolating the paths.
        """
        # Paths are not evaluated on a surface of several panels, and none are listed with a known
        # H_bs. The whole channel is then interpolated.
        if paths is not None and (paths.panels is not None or not paths.gains.shape[1]):
            paths = None
        at_pilots = 0 if paths is None else self._sum_of_paths(paths, self.piloted)
        at_wanted = 0 if paths is None else self._sum_of_paths(paths, frequencies)
        power = kron.energy(kron.widen(cascaded)) / len(self.piloted)
        remainder, interpolation_error = self._interpolated(cascaded - at_pilots, frequencies)
        error = forecast.double() + kron.divide(interpolation_error, power)
        if paths is not None:
            # The added NMSE is limited to 2, which is that of a path with a random phase.
            extrapolation_nmse = forecast.unsqueeze(1) * self._extrapolation_factor(frequencies)
            error = error + extrapolation_nmse.clamp_max(2).mean(1)
        return at_wanted + remainder, error.clamp_max(1).to(forecast)

    def with_element_gains(self, element_gains: Tensor) -> Self:
        """Return the band for a surface whose elements have these complex gains (L,)."""
        return replace(self, element_gains=element_gains)

    def direct(self, direct: Tensor, frequencies: Tensor) -> Tensor:
        """Return H_direct (n, F', B, M) at `frequencies`, from paths fitted to it (n, F, B, M)."""
        piloted_ratios = self.piloted / self.carrier
        wanted_ratios = frequencies / self.carrier
        return _direct_from_paths(direct, self.arrays, self.combiner, piloted_ratios, wanted_ratios)

    def _sum_of_paths(self, paths: Paths, frequencies: Tensor) -> Tensor:
        """Return the cascaded channel (n, F', M·B, L) of the paths at frequencies (F',).

        The paths' physical units are first converted back to the apertures' coordinates, and their
        gains' phase reference is moved from each array's first element to its `centre`.
        """
        # `paths` holds each user's number of paths, their gains (n, P), and their direction cosines
        # (n, P, 1 or 2) at the surface, the MS and the BS.
        _, gains, *cosines = paths
        curvatures = paths.curvatures  # (n, P, 2 or 3 if planar), in radians at the surface's edge
        delays = paths.delays  # (n, P), in seconds
        ratios = frequencies / self.carrier
        curved = bool(curvatures.any())
        # Only the surface, which is array 0, can have curved wavefronts. `oversampling` is the
        # search grid's number of points per element along each side, and nothing is searched here.
        apertures = [
            aperture_of(array, ratios, oversampling=1, curved=curved and index == 0)
            for index, array in enumerate(self.arrays)
        ]
        # `coordinates` collects each array's phase steps: `phase_steps` = 2π·spacing, times the
        # cosine. `SIGNS` negates those of the MS, whose response enters the channel conjugated.
        coordinates = []
        centred_gains = gains.to(torch.complex128)
        for aperture, cosine, sign in zip(apertures, cosines, SIGNS, strict=True):
            coordinates.append(aperture.array.phase_steps(like=ratios) * sign * cosine.double())
            centred_gains = centred_gains * phasor(coordinates[-1] @ aperture.centre)
        # The curvatures follow the surface's phase steps, and the delay comes last.
        coordinates.insert(1, curvatures.double()[..., : apertures[0].curvature_dims])
        coordinates.append(2 * math.pi * self.carrier * delays.double().unsqueeze(-1))
        coordinates_and_gains = torch.cat(coordinates, -1), centred_gains
        # Each user becomes one list of paths, with four leading axes "..." of size 1.
        by_user = trees.each(lambda t: t[:, None, None, None, None], coordinates_and_gains)
        all_apertures = [*apertures, BandAperture(ratios, ratios.dtype)]
        # `superposed` sums one user's paths to a channel (1, 1, 1, F', M·B, L).
        channels = [superposed(all_apertures, *of_user) for of_user in zip(*by_user, strict=True)]
        channel = torch.cat(channels)[:, 0, 0].to(gains)
        return channel if self.element_gains is None else channel * self.element_gains.to(gains)

    def _interpolated(self, values: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor]:
        """Interpolate values (n, F, …) to frequencies (F',), and return the error (n,) too.

        This is Wiener interpolation, with the power delay profile estimated from the values
        themselves. The error is the expected squared error, averaged over the F' subcarriers.
        """
        # The grid (1, delays) holds 2π·carrier·delay, over one period of the subcarriers' response.
        delays = BandAperture(self.piloted / self.carrier, torch.float64).grid.T
        # These are the responses (F or F', delays) of the subcarriers to each delay of the grid.
        at_piloted = phasor((1 - self.piloted / self.carrier).unsqueeze(1) * delays)
        at_wanted = phasor((1 - frequencies / self.carrier).unsqueeze(1) * delays)
        by_subcarrier = kron.widen(values).flatten(2)  # (n, F, entries), in double precision
        gram = (by_subcarrier @ by_subcarrier.mH).detach()
        periodogram = ((at_piloted.mH @ gram) * at_piloted.T).sum(2).real.clamp_min(0)
        # Squaring sharpens each peak, which the band's finite width has broadened. The profile sums
        # to 1.
        profile = kron.unit(kron.unit(periodogram) + _PROFILE_FLOOR).square().unsqueeze(1)
        cross_covariance = (at_wanted * profile) @ at_piloted.mH
        covariance = (at_piloted * profile) @ at_piloted.mH
        weights = cross_covariance @ torch.linalg.pinv(covariance, hermitian=True)
        relative_error = 1 - (weights * cross_covariance.conj()).sum(2).real.mean(1)
        interpolated = (weights @ by_subcarrier).unflatten(2, values.shape[2:]).to(values)
        return interpolated, relative_error.clamp_min(0) * kron.trace(gram) / len(at_piloted)

    def _extrapolation_factor(self, frequencies: Tensor) -> Tensor:
        """Return the paths' added NMSE (F',) at each frequency, as a multiple of their forecast.

        It is (distance to the nearest subcarrier with pilots / reach)⁴. The reach is F/4 times the
        median spacing of those subcarriers. Their full span is not used, since distant subcarriers
        fix a delay's phase only modulo 2π. If one fitted path stands for several unresolved rays,
        the error's amplitude grows with the squared distance, hence the power 4.
        """
        reach = self.piloted.sort().values.diff().median() * len(self.piloted) / 4
        return ((frequencies.unsqueeze(1) - self.piloted).abs().amin(1) / reach) ** 4


def _direct_from_paths(
    direct: Tensor, arrays: Arrays, combiner: Tensor | None, ratios: Tensor, wanted_ratios: Tensor
) -> Tensor:
    """Fit paths to the direct channel, and return their sum (n, F', B, M) at other frequencies.

    `direct` (n, F, B, M) is H_direct at `ratios` (F,) times the carrier, and `wanted_ratios` (F',)
    is in the same units. Only the part of H_direct that the combiner (R, B) observes is fitted.
    """
    _, F, _, M = direct.shape
    observed = kron.widen(direct)
    if combiner is not None:
        combiner = kron.widen(combiner)
        observed = combiner @ observed
    y, norm = kron.normalised(observed[:, None, None], 3)  # y (..., R, M) has unit energy.

    def apertures(ratios: Tensor) -> list[Aperture]:
        """Return the apertures of the BS, the MS and, if F > 1, the delay."""
        ends = [aperture_of(array, ratios, oversampling=4) for array in (arrays.bs, arrays.ms)]
        return [*ends, BandAperture(ratios, ratios.dtype)] if F > 1 else ends

    bs, ms, *delay = apertures(ratios)
    bs_axis = receiver_axis(bs, combiner)  # Its sensing matrix is the combiner, divided by √R.
    band_sensing = y.new_full((1,) * 6, F**-0.5)  # a 1×1 sensing matrix at each subcarrier
    later_axes = OpenAxis(ms), *(Axis.of(aperture, band_sensing) for aperture in delay)
    samples = torch.full_like(norm, y[0].numel()).unsqueeze(-1)
    # The noise variance is estimated from the residual, but is at least that of y's rounding error.
    # That error is taken as 4 machine epsilons, and as no less than 1e-13.
    rounding = (4 * torch.finfo(direct.dtype).eps) ** 2 + 1e-26
    first_axis = search.searchable(bs_axis)  # with its columns' energies precomputed for the search
    problem = PathProblem(y, (first_axis, *later_axes), samples, rounding / samples)
    # Matching pursuit finds the paths, and `best` refines them and drops the needless ones.
    pursuit = search.pursue(problem)
    coordinates, gains, _ = search.best(problem, pursuit).paths
    # Undo the normalisation of y, and that of the three axes.
    scale = norm[..., None, None] / (bs_axis.outputs * M * F) ** 0.5
    transposed = superposed(apertures(wanted_ratios), coordinates, scale * gains)  # (..., M, B)
    return transposed.mT[:, 0, 0].to(direct)


def completed(measurement: Measurement, direct: Tensor, noise_var: Tensor) -> Tensor:
    """Complete H_direct (n, F, B, M) in the directions that the combiner observes weakly or not.

    Those directions are taken from paths that are fitted to the observed part. `noise_var` (n,) is
    that of the received signal, whose mean over the K settings gave `direct`.
    """
    combiner = measurement.combiner
    band = measurement.frequencies
    # `noise_scale` is set only if the caller gave a covariance of the noise. The combiner then also
    # whitens that noise. Otherwise its rows are orthonormal.
    is_orthonormal = measurement.noise_scale is None
    if combiner is None or (is_orthonormal and len(combiner) == combiner.shape[1]):
        return direct
    ratios = direct.new_ones(1, dtype=torch.float64) if band is None else band / band.mean()
    from_paths = _direct_from_paths(direct, measurement.arrays, combiner, ratios, ratios)
    if is_orthonormal:  # Add the part of the paths that lies in the combiner's null space.
        return direct + from_paths - combiner.mH @ (combiner @ from_paths)

    # Otherwise add the residual back through a regularised inverse of the combiner.
    residual = combiner @ (direct - from_paths)
    _, F, K, R, _ = measurement.Y.shape
    # `noise` is the energy of the noise in the estimate of combiner·H_direct. That estimate
    # averages K settings, and multiplies by the pseudo-inverse of the pilots X.
    noise_gain = kron.energy(torch.linalg.pinv(kron.widen(measurement.X)))
    noise = noise_var.double() * noise_gain * F * R / K
    # This is the noise's energy over that of the signal in the residual. The paths have absorbed an
    # unknown part of the noise, so the ratio is limited to 1.
    noise_to_signal = kron.divide(noise, (kron.energy(kron.widen(residual)) - noise).maximum(noise))
    # The inverse is (n, B, R). The second result, its NMSE, is not needed.
    inverse, _ = combiners.inverse(combiner, noise_to_signal)
    return from_paths + inverse.unsqueeze(1) @ residual

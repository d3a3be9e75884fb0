"""Measures of an estimate's quality, and the Cramér-Rao bound on its error.

Unless it says otherwise, a metric gives one value for each observation, and takes cascaded
channels (n, M·B, L) or, over a band, (n, F, M·B, L). The end-to-end channel of a setting θ is
H_bs·diag(θ)·H_ms (B, M), plus any direct path. `bs_antennas` is B.

A `Simulation` holds the true `cascaded`, `direct` and `links` (H_bs, H_ms), with the `X`, `Theta`
and `noise_var` under which they were measured.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from krosbl_torch.core import devices, kron
from krosbl_torch.core.batch import as_tensor
from krosbl_torch.core.errors import require
from krosbl_torch.core.streams import uniform
from krosbl_torch.physics import link
from krosbl_torch.physics.arrays import Arrays, phasor
from krosbl_torch.physics.beamforming import best_setting
from krosbl_torch.physics.link import Links, Rays, Simulation, mean_power
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.projections import null_space

# A grid point is in the support if its prior variance γ exceeds this empirical fraction of the
# largest.
SUPPORT_THRESHOLD = 1e-3
RANDOM_SETTINGS = 8  # "random_rate" is the mean over this many random settings.
# In `cramer_rao`, an eigenvalue counts as zero below these empirical fractions of the largest one.
_MIN_CHANNEL_EIGENVALUE = 1e-10
_MIN_INFORMATION_EIGENVALUE = 1e-9


def nmse(estimate: Any, truth: Any) -> Tensor:
    """Return ‖estimate − truth‖²/‖truth‖², (...), for cascaded channels (..., M·B, L).

    The result is on the estimate's device.
    """
    estimate = as_tensor("estimate", estimate)
    truth = as_tensor("truth", truth).to(estimate.device)
    require(
        estimate.shape == truth.shape and truth.ndim >= 2,
        f"estimate has shape {tuple(estimate.shape)}, but truth has {tuple(truth.shape)}",
    )
    truth = kron.widen(truth)  # the squares of physical channels underflow single precision
    power = kron.energy(truth, 2)
    require((power > 0).all(), "truth holds an all-zero channel, whose NMSE is undefined")
    return kron.energy(estimate - truth, 2) / power


def nmse_up_to_a_factor(found: Tensor, true: Tensor) -> Tensor:
    """Return the NMSE (n,) of `found` (n, F, N), after the best complex factor on each subcarrier.

    N counts the entries of a flattened channel, and `true` has the same shape. The result is the
    smaller of the values for `found` and for its conjugate. This suits a measurement without
    reliable phases, which determines neither the factors nor the conjugation.
    """
    found_and_conjugate = kron.unit(torch.stack([found, found.conj()]))
    # The inner product needs no conjugate, since adding one would only swap the two candidates.
    explained_energy = kron.abs2((found_and_conjugate * true).sum(3)).sum(2).amax(0)
    return 1 - kron.divide(explained_energy, kron.energy(true))


def band_nmse(estimate: Tensor, truth: Tensor) -> Tensor:
    """Return one NMSE for each channel, (n,), over all its subcarriers."""
    return nmse(estimate.flatten(1, -2), truth.flatten(1, -2))


def nmse_by_stage(estimate: Any, truth: Simulation, measurement: Measurement) -> list[Tensor]:
    """Return the NMSE (n,) after each earlier layer of a network, and then that of its result.

    `estimate` is the network's `ChannelEstimate`, with one batch axis n and an axis F. It holds the
    earlier layers' cascaded channels in `_layers`, and their links in `_layer_links`.

    With groups of elements (G > 1) or mutual coupling (G = L), no cascaded channel describes the
    surface. The end-to-end channels are then compared under random settings that were not sent
    (`under_unseen`). `measurement.compared` gives the final estimate in the same form.
    """
    if measurement.group_size == 1:
        earlier, true = estimate._layers, truth.cascaded
    else:
        earlier = [measurement.under_unseen(links) for links in estimate._layer_links]
        true = measurement.under_unseen(true_links(truth))
    return [band_nmse(found, true) for found in (*earlier, measurement.compared(estimate))]


def true_links(truth: Simulation) -> Links:
    """Return H_bs (n, F, B, L) and H_ms (n, F, L, M), with F = 1 where there is no band."""
    has_band = truth.frequencies is not None
    return truth.links if has_band else Links(*(H.unsqueeze(1) for H in truth.links))


def decibels(ratio: np.ndarray) -> np.ndarray:
    """Return power ratios in dB, with −3000 dB in place of minus infinity."""
    return 10 * np.log10(np.maximum(ratio, 1e-300))


def pilot_nmse(estimate: Tensor, truth: Tensor, Theta: Tensor) -> Tensor:
    """Return the end-to-end channel's NMSE (n,), averaged over the settings Theta (n, L, K_I).

    Those are the settings under which the pilots were sent. Any direct path is left out.
    """
    error, power = (kron.abs2(H.flatten(1, -2) @ Theta).sum(1) for H in (estimate - truth, truth))
    active = power > 0  # a setting with every element off has no channel to estimate
    return (kron.divide(error, power) * active).sum(1) / active.sum(1)


def support_of(gamma: Tensor) -> Tensor:
    """Return the support, as a mask, of prior variances (n, N1, N2, N3) on the paper's grids."""
    return gamma > SUPPORT_THRESHOLD * gamma.amax((1, 2, 3), keepdim=True)


def srr(found: Tensor, true: Tensor) -> Tensor:
    """Return the support recovery rate (n,) of two masks (n, …): intersection over union."""
    return (found & true).flatten(1).sum(1).double() / (found | true).flatten(1).sum(1)


def ser(
    estimate: Tensor, truth: Tensor, Theta: Tensor, noise_var: Tensor, bs_antennas: int
) -> Tensor:
    """Return the QPSK symbol error rate (n,), averaged over the settings Theta (n, L, K_I).

    Unit-power symbols are precoded and combined with the leading singular vectors of the estimated
    end-to-end channel. They pass through the true channel, and noise of the variance `noise_var`
    (n,) is added. The mean over symbols and noise is computed in closed form.
    """
    estimated, true = (
        _end_to_end(H, None, Theta, bs_antennas).flatten(0, 2) for H in (estimate, truth)
    )
    # Both channels are now (n·F·K_I, B, M).
    combiner = kron.leading_left_vector(estimated).unsqueeze(2)
    precoder = kron.unit(combiner.mH @ estimated).mH
    # The estimated gain is now real and positive, so equalising would change no symbol decision.
    gain = (combiner.mH @ true @ precoder).view(len(truth), -1)
    # This is the noiseless output for (1 + j)/√2. All four symbols have the same error rate.
    symbol = torch.view_as_real(gain * (1 + 1j) / math.sqrt(2))
    # These are the error probabilities of the real and the imaginary part. The symbol is wrong if
    # either part is.
    part_errors = torch.special.erfc(kron.divide(symbol, noise_var.sqrt().view(-1, 1, 1))) / 2
    return (part_errors.sum(2) - part_errors.prod(2)).mean(1)


def achievable_rate(
    cascaded: Tensor, direct: Tensor | None, theta: Tensor, noise_var: Tensor, bs_antennas: int
) -> Tensor:
    """Return log2(1 + ‖H‖²/(M σ²)) in bit/s/Hz, (n,), for the channel H under theta (n, L).

    H is the end-to-end channel, and σ² is `noise_var` (n,). One stream of unit power, beamformed
    for H, achieves at least this rate. The rate rises with the received power ‖H‖², which
    `best_setting` maximises. The MIMO capacity need not, since it also rewards rank. A band's rate
    is the mean over its subcarriers.
    """
    H = _end_to_end(cascaded, direct, theta.unsqueeze(2), bs_antennas)[:, :, 0]
    snr = kron.abs2(kron.widen(H)).sum((2, 3)) / (H.shape[3] * noise_var.view(-1, 1))
    return snr.log1p().mean(1) / math.log(2)


def rates(cascaded: Tensor, direct: Tensor | None, truth: Simulation) -> dict[str, Tensor]:
    """Return the `achievable_rate` (n,) of the true channel under three choices of the setting.

    - "rate": the setting that maximises the power of the estimate `cascaded` and `direct`.
    - "perfect_rate": the setting that maximises the power of the true channel.
    - "random_rate": random phases.

    The data is sent with the mean energy of a column of X, and reflected at Theta's RMS amplitude.
    """
    count, M = len(truth.X), truth.X.shape[-2]
    # `mean_power` is the mean squared modulus of each observation's entries, as (n, 1, 1).
    amplitude = mean_power(truth.Theta).sqrt()[:, 0]
    # Dividing the noise by the transmitted power is the same as sending that power.
    noise_var = truth.noise_var / (M * mean_power(truth.X).flatten())
    B = truth.cascaded.shape[-2] // M

    def rate(theta: Tensor) -> Tensor:
        theta = (amplitude * theta).to(truth.cascaded)
        return achievable_rate(truth.cascaded, truth.direct, theta, noise_var, B)

    def best_setting_of(cascaded: Tensor, direct: Tensor | None) -> Tensor:
        return best_setting(cascaded * amplitude.view(count, *[1] * (cascaded.ndim - 1)), direct)

    L = truth.Theta.shape[1]
    # The phases (RANDOM_SETTINGS, L) are drawn uniformly from 0 to 1 cycle.
    cycles = uniform(torch.Generator().manual_seed(0), RANDOM_SETTINGS, L)
    random_settings = phasor(2 * math.pi * cycles).to(amplitude.device)
    return {
        "rate": rate(best_setting_of(cascaded, direct)),
        "perfect_rate": rate(best_setting_of(truth.cascaded, truth.direct)),
        "random_rate": torch.stack([rate(theta) for theta in random_settings]).mean(0),
    }


def _end_to_end(cascaded: Tensor, direct: Tensor | None, Theta: Tensor, bs_antennas: int) -> Tensor:
    """Return the channels (n, F, K, B, M) under settings (n, L, K), with F = 1 if narrowband."""
    by_subcarrier = cascaded if cascaded.ndim == 4 else cascaded.unsqueeze(1)
    H = link.end_to_end(by_subcarrier, Theta.unsqueeze(1), bs_antennas)
    return H if direct is None else H + direct.reshape(H[:, :, :1].shape)


def cramer_rao(
    rays: Rays,
    arrays: Arrays,
    X: Tensor,
    Theta: Tensor,
    noise_var: Tensor,
    combiner: Tensor | None = None,
    direct: bool = False,
) -> Tensor:
    """Return the least NMSE (n,) of an unbiased estimator that knows only the number of paths.

    Let J be the Jacobian of the channel in the paths' real parameters, and S the sensing matrix.
    The Fisher information is I = 2·Re(JᴴSᴴSJ)/σ², and the bound is trace(Re(JᴴJ)·I⁻¹)/‖channel‖².
    It is infinite where the measurement does not determine the channel.

    The channel, as a tensor (L, M, B), is the outer product of one vector for each of the IRS, the
    MS and the BS. Each vector is a sum of P paths, whose direction cosines (n, P, D) and gains
    (n, P) are in `rays`. D is 1 for a linear array and 2 for a planar one.

    X is (n, M, K_P), Theta is (n, L, K_I), and `noise_var` σ² is (n,). The `combiner` (R, B) acts
    on both signal and noise. `direct` adds an unknown direct path.
    """
    # The noise passes through the combiner too, so only its row space matters.
    row_projector = (
        devices.eye(arrays.bs.size, X) if combiner is None else combiner.pinverse() @ combiner
    )
    # An unknown direct path leaves only the K_I − 1 orthonormal combinations of settings that
    # cancel it, which `null_space` returns.
    sensing = (null_space(Theta, -1) if direct else Theta).mT, X.mT, row_projector
    # The channel is an outer product of three vectors, and each real parameter changes one of them.
    # The parameters are each path's gain, as real and imaginary part, and its cosines.
    vectors, derivatives = [], []
    steering_vectors = arrays.responses(rays.cosines)  # (n, Q, P) for each array of Q elements
    for array, responses, gains in zip(arrays, steering_vectors, rays.gains, strict=True):
        vectors.append(responses @ gains.unsqueeze(2))
        # `array.indices` (Q, D) holds the elements' places, so `index` (Q,) holds those along one
        # dimension. The scale of a derivative does not affect the bound.
        by_cosine = [
            1j * index.unsqueeze(1) * responses * gains.unsqueeze(1) for index in array.indices(X).T
        ]
        derivatives.append(kron.unit(torch.cat([responses, 1j * responses, *by_cosine], 2).mT).mT)
    # The Jacobian is the Khatri-Rao product of these three factors. In the column of a parameter,
    # the factor of its own array is the derivative, and the other two are their arrays' vectors.
    jacobian = []
    for axis, vector in enumerate(vectors):
        unit_vector = kron.unit(vector.mT).mT
        blocks = [
            derivative if other == axis else unit_vector.expand(-1, -1, derivative.shape[2])
            for other, derivative in enumerate(derivatives)
        ]
        jacobian.append(torch.cat(blocks, 2))
    sensed = [S @ columns for S, columns in zip(sensing, jacobian, strict=True)]
    # These are Re(JᴴJ) and Re(JᴴSᴴSJ), computed from the factors without forming J.
    channel_gram, measurement_gram = (
        kron.khatri_rao_gram(columns).real for columns in (jacobian, sensed)
    )

    # Multiplying one of the three vectors by c and another by 1/c leaves the channel unchanged.
    # `whiten` drops such combinations of parameters, and scales the others so that each changes the
    # channel by unit energy.
    eigenvalues, directions = torch.linalg.eigh(channel_gram)
    changes_channel = eigenvalues > _MIN_CHANNEL_EIGENVALUE * eigenvalues[:, -1:]
    scales = changes_channel / eigenvalues.abs().clamp_min(1e-300).sqrt()
    whiten = directions * scales.unsqueeze(1)
    # Both lists of eigenvalues ascend, so `changes_channel` marks the same places in each.
    information = torch.linalg.eigvalsh(whiten.mT @ measurement_gram @ whiten)
    error = noise_var / 2 * (changes_channel / information.clamp_min(1e-300)).sum(1)
    is_measured = information > _MIN_INFORMATION_EIGENVALUE * information[:, -1:]
    determined = (is_measured | ~changes_channel).all(1)
    power = math.prod(kron.energy(vector) for vector in vectors)
    return torch.where(determined, error / power, math.inf)

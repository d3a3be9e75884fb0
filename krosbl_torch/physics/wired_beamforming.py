"""The setting with the most received power, on a surface with groups of elements or coupling.

The loads Φ (L, L) are the reflection coefficients of the tunable circuits behind the elements. They
are block-diagonal. Each block is unitary and symmetric, since its circuit is lossless and
reciprocal. A block of one element is a phase. Without mutual coupling, S is None and the setting's
matrix is Θ = Φ. With the scattering matrix S (L, L) between the elements, Θ = (I − Φ·S)⁻¹·Φ.

The power has local maxima in Φ, so an ascent runs from several starts, and the best is kept.
Each step adds a multiple of the present loads to the power's gradient, and projects the sum onto
the unitary, symmetric blocks. A step is kept only if it raises the power.

Loads are (n, starts, L/G, G, G), unless a function gives other axes. The numbers of steps and
starts, and all thresholds, are empirical.

`beamforming.quantise(values, levels)` rounds each value to the nearest of `levels` evenly spaced
phases. With None for `levels`, it only sets the modulus to 1. `beamforming.best_setting` is the
search for an ordinary surface, which needs only the cascaded channel.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.batch import chunk_size
from krosbl_torch.core.errors import require, require_memory
from krosbl_torch.physics import beamforming, link
from krosbl_torch.physics.arrays import phasor
from krosbl_torch.physics.link import Links
from krosbl_torch.physics.wiring import Wiring

# Every start takes three times this many steps, or just this many on a large coupled surface.
_TRIAL_STEPS = 15
_FINAL_STEPS = 150  # The best start then takes at most this many further steps.
# An ascent ends once a step changes the power of every start and observation by at most this
# fraction.
_MIN_RELATIVE_RISE = 1e-7
# The number of random starts without coupling. A small coupled surface gets twice as many.
_RANDOM_STARTS = 4
# A coupled surface of up to this many elements is fast enough to get more starts and steps.
_MAX_SMALL_SURFACE = 64
# At a resonance, I − Φ·S is nearly singular. Loads are rejected as resonant if the waves that are
# incident on the elements have more than this energy. Without coupling, their energy is 1.
_MAX_INCIDENT_ENERGY = 1e6
# `_switch_elements` rejects a change as a resonance if the squared modulus of its factor t is at
# least this.
_MAX_SQUARED_FACTOR = 1e6
# The damping of `_ascend` is multiplied by these: after a step that raises the power, after a
# failure that directly follows a rise, and after any other failure.
_DAMPING_AFTER_RISE = 0.9
_DAMPING_AFTER_FIRST_FAILURE = 1.5
_DAMPING_AFTER_FURTHER_FAILURE = 3


class _Uplink(NamedTuple):
    """The parts of the channel direct + Σ H_bs·Θ·H_ms, with a sum over T pairs of links.

    T exceeds 1 for an estimate that is a weighted sum of several fits.
    """

    H_bs: Tensor  # (n, F, T, B, L)
    H_ms: Tensor  # (n, F, T, L, M)
    direct: Tensor  # (n, F, B, M)


@torch.no_grad()
def best_wired_setting(
    summands: Sequence[Links], direct: Tensor | None, wiring: Wiring, bits: int | None
) -> Tensor:
    """Return the loads (n, L), or (n, L, G) with groups, that maximise ‖direct + Σ H_bs·Θ·H_ms‖².

    The sum is over the `summands`, each with H_bs (n, F, B, L) and H_ms (n, F, L, M). The direct
    path is (n, F, B, M), and one setting serves all F subcarriers. Diagonal loads have unit
    modulus, and with `bits` their phases are multiples of 2π/2^bits. Blocks are unitary and
    symmetric, and row l of the result is element l's row of its block. The result is the best
    local maximum that was found.

    `wiring.group_size` is G, or None for single elements. `wiring.coupling` is S, or None.
    """
    G = wiring.group_size or 1
    beamforming.levels_of(bits)  # This raises an error if `bits` is invalid.
    require(
        G == 1 or bits is None,
        f"bits quantises the phases of single elements, but these are wired in groups of {G}, "
        "whose best setting is a matrix for each group: leave out bits",
    )
    H_bs, H_ms = (torch.stack(terms, 2) for terms in zip(*summands, strict=True))
    count, F, T, B, L = H_bs.shape
    shape = (count, L) if wiring.group_size is None else (count, L, G)
    dtype = H_bs.dtype.to_complex()
    if not count:
        return H_bs.new_zeros(shape, dtype=dtype)
    S = None if wiring.coupling is None else wiring.coupling.to(H_bs.device, torch.complex128)
    # As a rough estimate for all starts and temporary tensors, allow 1024 bytes for each entry of
    # the links and of Θ's blocks. The call is refused only if not even half of that is free.
    bytes_each = 1024 * L * (F * T * (B + H_ms.shape[-1]) + (G if S is None else L))
    require_memory(bytes_each / 2, f"the best setting of {L} elements", "use fewer elements")
    scaled = _at_unit_scale(H_bs, H_ms, direct)
    size = chunk_size(bytes_each, H_bs.device)
    chunks = (trees.take(scaled, slice(first, first + size)) for first in range(0, count, size))
    loads = [_uncoupled(chunk, G) if S is None else _coupled(chunk, S, G, bits) for chunk in chunks]
    return torch.cat(loads).reshape(shape).to(dtype)


def _at_unit_scale(H_bs: Tensor, H_ms: Tensor, direct: Tensor | None) -> _Uplink:
    """Scale the channel by a common factor, in double precision, so that no power underflows."""
    H_bs, H_bs_norm = kron.normalised(H_bs.to(torch.complex128), 4)
    H_ms, H_ms_norm = kron.normalised(H_ms.to(torch.complex128), 4)
    if direct is None:
        direct = H_bs.new_zeros(*H_bs.shape[:2], H_bs.shape[3], H_ms.shape[4])
    scale = (H_bs_norm * H_ms_norm).view(-1, 1, 1, 1)
    return _Uplink(H_bs, H_ms, direct.to(H_bs) / scale.where(scale > 0, 1))


def _uncoupled(uplink: _Uplink, G: int) -> Tensor:
    """Return the best blocks (n, L/G, G, G) of a surface without coupling."""
    rows = torch.cat([uplink.H_bs.flatten(1, 3), uplink.H_ms.mT.flatten(1, 3)], 1)
    E = rows.shape[1]
    if E >= G:
        return _best_ascent(uplink, None, _starts(uplink, G))
    # Within a group, the E conjugated rows of H_bs and H_msᵀ span at most E of the G dimensions.
    # The search is for an E×E block Ψ in that subspace. With orthonormal bases V of the subspace
    # and N of its complement, the group's block is V·Ψ·Vᵀ + N·Nᵀ. The second term does not affect
    # the power, and only makes the block unitary.
    Q = torch.linalg.qr(rows.unflatten(2, (-1, G)).transpose(1, 2).mH, mode="complete").Q
    subspace, complement = Q.split([E, G - E], 3)
    H_bs, H_ms = (
        torch.einsum("nftebi,nbij->nftebj", H.unflatten(4, (-1, G)), subspace).flatten(4)
        for H in (uplink.H_bs, uplink.H_ms.mT)
    )
    reduced = _Uplink(H_bs, H_ms.mT, uplink.direct)
    reduced_loads = _best_ascent(reduced, None, _starts(reduced, E))
    return subspace @ reduced_loads @ subspace.mT + complement @ complement.mT


def _coupled(uplink: _Uplink, S: Tensor, G: int, bits: int | None) -> Tensor:
    """Return the best loads (n, L/G, G, G) under coupling.

    The starts are the best loads without coupling, multiplied by several common phases. Under
    coupling a common phase changes the power, since Θ is not linear in Φ. A small surface also gets
    random starts. With `bits`, G is 1 and the phases are multiples of 2π/2^bits.
    """
    L = len(S)
    uncoupled_loads = (
        _uncoupled(uplink, G) if G > 1 else _best_phases(uplink, None)[..., None, None]
    )
    phase_count = 8 if L <= _MAX_SMALL_SURFACE else 4
    common_phases = phasor(2 * math.pi / phase_count * torch.arange(phase_count).to(S.real))
    starts = uncoupled_loads.unsqueeze(1) * common_phases.view(-1, 1, 1, 1)
    if L <= _MAX_SMALL_SURFACE:
        noise = _noise(S, 2 * _RANDOM_STARTS, L // G, G, G)
        random_starts = _nearest_lossless(noise).expand(len(uncoupled_loads), -1, -1, -1, -1)
        starts = torch.cat([starts, random_starts], 1)
    loads = _best_ascent(uplink, S, starts)
    if (levels := beamforming.levels_of(bits)) is None:  # `levels` is 2^bits.
        return loads

    # The best continuous phases may depend on a resonance that quantisation destroys. The quantised
    # starts and the best quantised setting without coupling are therefore tried too.
    # The continuous result is rounded at several common phases, which span one quantisation step.
    offsets = phasor((common_phases.angle() / levels).unsqueeze(1))
    continuous = loads.flatten(1).unsqueeze(1) * offsets
    candidates = [continuous, _best_phases(uplink, bits).unsqueeze(1), starts.flatten(2)]
    phases = beamforming.quantise(torch.cat(candidates, 1), levels)
    if L > _MAX_SMALL_SURFACE:
        # `_switch_elements` is slow on a large surface, so it gets only the two best candidates.
        power, _ = _power_and_gradient(uplink, S, phases[..., None, None])
        phases = _best_starts(phases, power, 2)
    phases = _switch_elements(uplink, S, phases, levels)[..., None, None]
    power, _ = _power_and_gradient(uplink, S, phases)
    return _best_starts(phases, power, 1)[:, 0]


def _best_phases(uplink: _Uplink, bits: int | None) -> Tensor:
    """Return the best setting (n, L) of a diagonal surface without coupling."""
    pairs = zip(uplink.H_bs.unbind(2), uplink.H_ms.unbind(2), strict=True)
    cascaded = torch.stack([link.cascade(*pair) for pair in pairs]).sum(0)  # (n, F, M·B, L)
    return beamforming.best_setting(cascaded, uplink.direct, bits)


def _starts(uplink: _Uplink, G: int) -> Tensor:
    """Return the starting loads for a surface without coupling.

    Each start maximises Re⟨C, H_bs·Φ·H_ms⟩ for one guess C (n, F, B, M) of the best channel. The
    first guess is the channel under the best diagonal setting, so that no result is worse than that
    setting. The second is the direct path, and the others are random.

    With one antenna at each end and one subcarrier, the second start is the exact optimum. If such
    a channel has no direct path, every nonzero guess gives the optimum.
    """
    theta = _best_phases(uplink, None).view(len(uplink.direct), 1, 1, 1, -1)
    diagonal_channel = uplink.direct + ((uplink.H_bs * theta) @ uplink.H_ms).sum(2)
    noise = _noise(diagonal_channel, _RANDOM_STARTS, *diagonal_channel.shape[1:])
    noise = noise.expand(len(theta), -1, -1, -1, -1)
    guesses = torch.cat([diagonal_channel.unsqueeze(1), uplink.direct.unsqueeze(1), noise], 1)
    gradient = _gradient(uplink.H_bs.unsqueeze(1), guesses, uplink.H_ms.unsqueeze(1), G)
    return _nearest_lossless(gradient)


def _best_ascent(uplink: _Uplink, S: Tensor | None, starts: Tensor) -> Tensor:
    """Return the best loads (n, L/G, G, G) that an ascent from these starts finds."""
    is_costly = S is not None and len(S) > _MAX_SMALL_SURFACE
    loads, power = _ascend(uplink, S, starts, _TRIAL_STEPS * (1 if is_costly else 3))
    best_loads, _ = _ascend(uplink, S, _best_starts(loads, power, 1), _FINAL_STEPS)
    return best_loads[:, 0]


def _ascend(uplink: _Uplink, S: Tensor | None, loads: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Take at most `steps` steps of ascent. Return the loads and their power (n, starts).

    Without coupling the power is convex in the loads, so a step to the projection of the gradient
    never lowers it. With coupling that step can be too long, and adding `damping` times the present
    loads shortens it. While the power rises, a fraction of the previous step is added too, as in
    the heavy-ball method.
    """
    power, gradient = _power_and_gradient(uplink, S, loads)
    damping = torch.full_like(power, 0.0 if S is None else 1.0)
    previous_loads = loads
    streak = torch.zeros_like(power)  # the number of successive steps that have raised the power
    for _ in range(steps):
        # The gradient is scaled to the energy L, which the loads have too.
        unit_gradient = kron.normalised(gradient, 3, loads.shape[2] * loads.shape[3])[0]
        momentum = _with_block_axes(streak / (streak + 3))  # as in Nesterov's method
        extrapolated = loads + momentum * (loads - previous_loads)
        trial = _nearest_lossless(unit_gradient + _with_block_axes(damping) * extrapolated)
        new_power, new_gradient = _power_and_gradient(uplink, S, trial)
        rises = new_power > power
        is_settled = (new_power - power).abs() <= _MIN_RELATIVE_RISE * power
        previous_loads = loads
        loads = trial.where(_with_block_axes(rises), loads)
        gradient = new_gradient.where(_with_block_axes(rises), gradient)
        power = new_power.maximum(power)
        after_failure = torch.where(
            streak > 0, _DAMPING_AFTER_FIRST_FAILURE, _DAMPING_AFTER_FURTHER_FAILURE
        )
        damping = damping * torch.where(rises, _DAMPING_AFTER_RISE, after_failure)
        streak = (streak + 1) * rises
        if is_settled.all():
            break
    return loads, power


def _power_and_gradient(uplink: _Uplink, S: Tensor | None, loads: Tensor) -> tuple[Tensor, Tensor]:
    """Return the power (n, starts) under the loads, and its gradient with respect to conj(Φ).

    With W = (I − Φ·S)⁻¹, a change dΦ changes Θ by W·dΦ·(I + S·Θ). The gradient is therefore that of
    a surface without coupling, whose links are H_bs·W and the incident waves (I + S·Θ)·H_ms. It has
    the axes of the loads. If the incident waves exceed `_MAX_INCIDENT_ENERGY`, the power is −1 and
    the gradient is zero.
    """
    H_bs, H_ms, direct = (tensor.unsqueeze(1) for tensor in uplink)  # an axis for the starts
    F, T, B = H_bs.shape[2:5]
    M = H_ms.shape[-1]
    # The waves (n, starts or 1, L, F·T·M) that arrive at the elements, and those that leave them.
    incident = H_ms.movedim(4, 2).flatten(3)
    reflected = _apply_loads(loads, incident)
    outgoing = H_bs  # With coupling, this becomes H_bs·W.
    if S is not None:
        factors = torch.linalg.lu_factor_ex(_feedback(loads, S))[:2]  # LU and its pivots
        reflected = torch.linalg.lu_solve(*factors, reflected)
        incident = incident + S @ reflected
        outgoing = torch.linalg.lu_solve(*factors, H_bs.flatten(2, 4).mH, adjoint=True).mH
        outgoing = outgoing.unflatten(2, (F, T, B))
    is_regular = kron.energy(incident, 2) <= _MAX_INCIDENT_ENERGY
    reflected, incident = (
        waves.unflatten(3, (F, T, M)).movedim(2, 4) for waves in (reflected, incident)
    )
    channel = direct + (H_bs @ reflected).sum(3)
    gradient = _gradient(outgoing, channel, incident, loads.shape[-1])
    power = kron.energy(channel, 3).where(is_regular, -1)
    return power, gradient.where(_with_block_axes(is_regular), 0)


def _gradient(H_bs: Tensor, channel: Tensor, H_ms: Tensor, G: int) -> Tensor:
    """Return the diagonal blocks (n, starts, L/G, G, G) of Σ H_bsᴴ·channel·H_msᴴ.

    The sum is over F and T. The channel is (n, starts, F, B, M). H_bs is
    (n, starts or 1, F, T, B, L), and H_ms is (n, starts or 1, F, T, L, M).
    """
    backpropagated, incident = (
        waves.movedim(4, 2).flatten(3).unflatten(2, (-1, G))
        for waves in (H_bs.mH @ channel.unsqueeze(3), H_ms)
    )
    return backpropagated @ incident.mH


def _nearest_lossless(blocks: Tensor) -> Tensor:
    """Return the unitary, symmetric blocks (..., G, G) that are nearest to the given ones.

    The nearest block is U·Uᵀ, where U·Σ·Uᵀ is the Takagi factorisation of the symmetric part A.
    Each column x + jy of U comes from one of the G leading eigenvectors (x, y) of
    [[Re A, Im A], [Im A, −Re A]]. Columns that belong to zero singular values need not be
    orthogonal as complex vectors, so a QR factorisation orthogonalises them.
    """
    G = blocks.shape[-1]
    if G == 1:
        return beamforming.quantise(blocks, None)
    A = kron.normalised(blocks + blocks.mT, 2)[0]
    real_form = torch.cat([torch.cat([A.real, A.imag], -1), torch.cat([A.imag, -A.real], -1)], -2)
    leading = torch.linalg.eigh(real_form).eigenvectors[..., G:].flip(-1)
    Q, R = torch.linalg.qr(torch.complex(*leading.split(G, -2)))
    # This restores the phase of each column, which the QR factorisation may have changed.
    U = Q * beamforming.quantise(R.diagonal(dim1=-2, dim2=-1), None).unsqueeze(-2)
    return U @ U.mT


def _switch_elements(uplink: _Uplink, S: Tensor, phases: Tensor, levels: int) -> Tensor:
    """Improve quantised, coupled loads (n, starts, L) by changing one element at a time.

    Each load takes one of `levels` phases. By the Sherman-Morrison formula, adding δ to load l adds
    t·u·vᵀ to the channel. With W = (I − Φ·S)⁻¹ and C = S·W, u is column l of H_bs·W, vᵀ is row l of
    (I + S·Θ)·H_ms, and t = δ/(1 − δ·C[l, l]). Each step makes the change that adds the most power,
    and then updates u, v and C.
    """
    H_bs, H_ms, direct = (tensor.unsqueeze(1) for tensor in uplink)
    W = torch.linalg.inv_ex(_feedback(phases[..., None, None], S)).inverse.nan_to_num(0, 0, 0)
    C = S @ W
    reflected = (W * phases.unsqueeze(2))[:, :, None, None] @ H_ms
    u = H_bs @ W[:, :, None, None]
    v = (H_ms + S @ reflected).mT
    channel = direct + (H_bs @ reflected).sum(3)
    # With more than 16 levels, only moves by ±1, ±2, ±4, … levels are tried.
    doubling_moves = {
        sign * 2**power % levels for sign in (1, -1) for power in range(levels.bit_length())
    }
    moves = torch.tensor(range(levels) if levels <= 16 else sorted(doubling_moves), device=S.device)
    rotations = phasor(2 * math.pi / levels * moves.double())
    for _ in range(2 * len(S)):
        # Adding t·u·vᵀ to the channel adds 2·Re(t·slope) + |t|²·curvature to the power.
        slope = ((channel.conj().unsqueeze(3) @ v) * u).sum((2, 3, 4))
        # The subscripts n, s, f, e and l are the observations, starts, subcarriers, antennas and
        # elements. The subscripts t and u both run over the T pairs of links.
        grams = [torch.einsum("nsftel,nsfuel->nsftul", tensor, tensor.conj()) for tensor in (u, v)]
        curvature = (grams[0] * grams[1]).real.sum((2, 3, 4))
        # δ and t are (n, starts, L, moves). A very large t is a resonance, and is not taken.
        change = phases.unsqueeze(3) * (rotations - 1)
        t = change / (1 - change * C.diagonal(dim1=2, dim2=3).unsqueeze(3))
        power_gains = 2 * (t * slope.unsqueeze(3)).real + kron.abs2(t) * curvature.unsqueeze(3)
        power_gains = power_gains.where(kron.abs2(t) < _MAX_SQUARED_FACTOR, 0)
        best_gain, choice = power_gains.flatten(2).max(2, keepdim=True)
        rises = best_gain > _MIN_RELATIVE_RISE * kron.energy(channel, 3).unsqueeze(2)
        if not rises.any():
            break
        t, change = (tensor.flatten(2).gather(2, choice).where(rises, 0) for tensor in (t, change))
        element = choice // len(rotations)
        phases = phases.scatter_add(2, element, change)
        # Row l and column l of C, for the chosen element l, give the rank-one updates.
        row, column = (C.take_along_dim(element.unsqueeze(3), axis) for axis in (2, 3))
        row = t.unsqueeze(3) * row
        column = column.mT
        u_l, v_l = (tensor.take_along_dim(element[:, :, None, None, None], 5) for tensor in (u, v))
        channel = channel + t[..., None, None] * (u_l @ v_l.mT).sum(3)
        u = u + u_l * row[:, :, None, None]
        v = v + v_l * (t.unsqueeze(3) * column)[:, :, None, None]
        C.addcmul_(column.mT, row)
    return beamforming.quantise(phases, levels)


def _feedback(loads: Tensor, S: Tensor) -> Tensor:
    """Return I − Φ·S as (n, starts, L, L)."""
    matrices = _apply_loads(-loads, S)
    matrices.diagonal(dim1=2, dim2=3).add_(1)
    return matrices


def _apply_loads(loads: Tensor, columns: Tensor) -> Tensor:
    """Return Φ·columns (n, starts, L, N), for N columns (..., L, N)."""
    columns = columns.unflatten(-2, loads.shape[2:4])
    return (loads * columns if loads.shape[-1] == 1 else loads @ columns).flatten(2, 3)


def _best_starts(loads: Tensor, power: Tensor, count: int) -> Tensor:
    """Return the loads (n, count, …) of the `count` starts with the most `power` (n, starts)."""
    members = torch.arange(len(loads), device=loads.device).unsqueeze(1)
    return loads[members, power.topk(count).indices]


def _with_block_axes(values: Tensor) -> Tensor:
    """Return values (n, starts) as (n, starts, 1, 1, 1), to broadcast against loads."""
    return values[..., None, None, None]


def _noise(like: Tensor, *shape: int) -> Tensor:
    """Return complex white noise that is the same in every call."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)

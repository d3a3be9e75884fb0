"""The setting with the most received power, on a surface with groups of elements or coupling.

The loads Φ are block-diagonal, with unitary and symmetric blocks. A block of one element is a
phase. Without coupling the setting's matrix is Θ = Φ. With the scattering matrix S (L, L), it is
Θ = (I − Φ·S)⁻¹·Φ.

The power is not concave in Φ, so a local ascent runs from several starts, as in `beamforming.py`.
Each step adds a multiple of the present loads to the power's gradient, and projects the sum onto
the unitary, symmetric blocks. A step is kept only if it raises the power.

Loads are (n, starts, L/G, G, G), unless a function gives other axes. n is the batch, L counts
the elements, and G those of one block. The user has M antennas, the station has B, and there are F
subcarriers. The numbers of steps and starts, and all thresholds, are empirical.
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
_STEPS = 150  # The best start then takes at most this many further steps.
_CONVERGED = 1e-7  # An ascent ends once a step changes the power by less than this share.
_RANDOM_STARTS = 4  # A small coupled surface gets twice this many random starts.
# A coupled surface of up to this many elements is fast enough to get more starts and steps.
_MAX_SMALL_SURFACE = 64
# Loads are rejected if coupling multiplies the energy of the incident waves by more than this.
_MAX_COUPLING_GAIN = 1e6
# The damping of `_ascend` is multiplied by these: after a step that raises the power, after the
# first step that fails to, and after each further failure.
_DAMPING_AFTER_RISE = 0.9
_DAMPING_AFTER_FIRST_FAILURE = 1.5
_DAMPING_AFTER_FURTHER_FAILURE = 3


class _Channel(NamedTuple):
    """The channel direct + Σ H_bs·Θ·H_ms, with a sum over T pairs of links."""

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
    symmetric. The result is the best local maximum that was found.
    """
    G = wiring.group or 1
    beamforming.levels_of(bits)  # This raises an error if `bits` is invalid.
    require(
        G == 1 or bits is None,
        f"bits quantises the phases of single elements, but these are wired in groups of {G}, "
        "whose best setting is a matrix for each group: leave out bits",
    )
    H_bs, H_ms = (torch.stack(each, 2) for each in zip(*summands, strict=True))
    count, F, T, B, L = H_bs.shape
    shape = (count, L) if wiring.group is None else (count, L, G)
    dtype = H_bs.dtype.to_complex()
    if not count:
        return H_bs.new_zeros(shape, dtype=dtype)
    S = None if wiring.coupling is None else wiring.coupling.to(H_bs.device, torch.complex128)
    # This is a rough estimate of the bytes that the search takes for each batch member.
    size = 16 * 16 * 4 * L * (F * T * (B + H_ms.shape[-1]) + (G if S is None else L))
    require_memory(size / 2, f"the best setting of {L} elements", "use fewer elements")
    whole = _at_unit_scale(H_bs, H_ms, direct)
    step = chunk_size(size, H_bs.device)
    chunks = (trees.take(whole, slice(first, first + step)) for first in range(0, count, step))
    loads = [_uncoupled(each, G) if S is None else _coupled(each, S, G, bits) for each in chunks]
    return torch.cat(loads).reshape(shape).to(dtype)


def _at_unit_scale(H_bs: Tensor, H_ms: Tensor, direct: Tensor | None) -> _Channel:
    """Scale the channel by a common factor, in double precision, so that no power underflows."""
    H_bs, first = kron.normalised(H_bs.to(torch.complex128), 4)
    H_ms, second = kron.normalised(H_ms.to(torch.complex128), 4)
    if direct is None:
        direct = H_bs.new_zeros(*H_bs.shape[:2], H_bs.shape[3], H_ms.shape[4])
    size = (first * second).view(-1, 1, 1, 1)
    return _Channel(H_bs, H_ms, direct.to(H_bs) / size.where(size > 0, 1))


def _uncoupled(given: _Channel, G: int) -> Tensor:
    """Return the best blocks (n, L/G, G, G) of a surface without coupling."""
    rows = torch.cat([given.H_bs.flatten(1, 3), given.H_ms.mT.flatten(1, 3)], 1)
    E = rows.shape[1]
    if E >= G:
        return _best_ascent(given, None, _starts(given, G))
    # Within a group, the E rows of H_bs and H_msᵀ span at most E of the G dimensions. The search is
    # for an E×E block in that subspace, and the other dimensions do not affect the power.
    Q = torch.linalg.qr(rows.unflatten(2, (-1, G)).transpose(1, 2).mH, mode="complete").Q
    used, rest = Q.split([E, G - E], 3)
    H_bs, H_ms = (
        torch.einsum("nftebi,nbij->nftebj", H.unflatten(4, (-1, G)), used).flatten(4)
        for H in (given.H_bs, given.H_ms.mT)
    )
    smaller = _Channel(H_bs, H_ms.mT, given.direct)
    return used @ _best_ascent(smaller, None, _starts(smaller, E)) @ used.mT + rest @ rest.mT


def _coupled(given: _Channel, S: Tensor, G: int, bits: int | None) -> Tensor:
    """Return the best loads (n, L/G, G, G) under coupling.

    The starts are the best loads without coupling, multiplied by several common phases. Under
    coupling a common phase changes the power, since Θ is not linear in Φ. A small surface also gets
    random starts.
    """
    L = len(S)
    uncoupled = _uncoupled(given, G) if G > 1 else _best_phases(given, None)[..., None, None]
    count = 8 if L <= _MAX_SMALL_SURFACE else 4
    common_phases = phasor(2 * math.pi / count * torch.arange(count).to(S.real))
    starts = uncoupled.unsqueeze(1) * common_phases.view(-1, 1, 1, 1)
    if L <= _MAX_SMALL_SURFACE:
        noise = _noise(S, 2 * _RANDOM_STARTS, L // G, G, G)
        random = _nearest_lossless(noise).expand(len(uncoupled), -1, -1, -1, -1)
        starts = torch.cat([starts, random], 1)
    loads = _best_ascent(given, S, starts)
    if (levels := beamforming.levels_of(bits)) is None:
        return loads

    # The best continuous phases may depend on a resonance that quantisation destroys. The quantised
    # starts and the best quantised setting without coupling are therefore tried too.
    offsets = phasor((common_phases.angle() / levels).unsqueeze(1))
    continuous = loads.flatten(1).unsqueeze(1) * offsets
    candidates = [continuous, _best_phases(given, bits).unsqueeze(1), starts.flatten(2)]
    phases = beamforming.quantise(torch.cat(candidates, 1), levels)
    if L > _MAX_SMALL_SURFACE:
        phases = _best_starts(phases, _power_and_gradient(given, S, phases[..., None, None])[0], 2)
    phases = _switch_elements(given, S, phases, levels)[..., None, None]
    return _best_starts(phases, _power_and_gradient(given, S, phases)[0], 1)[:, 0]


def _best_phases(given: _Channel, bits: int | None) -> Tensor:
    """Return the best setting (n, L) of a diagonal surface without coupling."""
    pairs = zip(given.H_bs.unbind(2), given.H_ms.unbind(2), strict=True)
    cascaded = torch.stack([link.cascade(*pair) for pair in pairs]).sum(0)
    return beamforming.best_setting(cascaded, given.direct, bits)


def _starts(given: _Channel, G: int) -> Tensor:
    """Return the starting loads for a surface without coupling.

    Each start maximises Re⟨C, H_bs·Φ·H_ms⟩ for one guess C (n, F, B, M) of the best channel. The
    first guess is the channel under the best diagonal setting, so that no result is worse than that
    setting. The second is the direct path, and the others are random.

    With one antenna at each end and one subcarrier, the second start is the exact optimum. If there
    is no direct path, every nonzero guess gives the optimum.
    """
    theta = _best_phases(given, None).view(len(given.direct), 1, 1, 1, -1)
    diagonal = given.direct + ((given.H_bs * theta) @ given.H_ms).sum(2)
    noise = _noise(diagonal, _RANDOM_STARTS, *diagonal.shape[1:]).expand(len(theta), -1, -1, -1, -1)
    guesses = torch.cat([diagonal.unsqueeze(1), given.direct.unsqueeze(1), noise], 1)
    gradient = _gradient(given.H_bs.unsqueeze(1), guesses, given.H_ms.unsqueeze(1), G)
    return _nearest_lossless(gradient)


def _best_ascent(given: _Channel, S: Tensor | None, starts: Tensor) -> Tensor:
    """Return the best loads (n, L/G, G, G) that an ascent from these starts finds."""
    is_costly = S is not None and len(S) > _MAX_SMALL_SURFACE
    loads, power = _ascend(given, S, starts, _TRIAL_STEPS * (1 if is_costly else 3))
    return _ascend(given, S, _best_starts(loads, power, 1), _STEPS)[0][:, 0]


def _ascend(given: _Channel, S: Tensor | None, loads: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Take at most `steps` steps of ascent. Return the loads and their power (n, starts).

    Without coupling the power is convex in the loads, so a step to the projection of the gradient
    never lowers it. With coupling that step can be too long, and adding `damping` times the present
    loads shortens it. While the power rises, a fraction of the previous step is added too, as in
    the heavy-ball method.
    """
    power, gradient = _power_and_gradient(given, S, loads)
    damping = torch.full_like(power, 0.0 if S is None else 1.0)
    before = loads
    streak = torch.zeros_like(power)  # the number of successive steps that have raised the power
    for _ in range(steps):
        slope = kron.normalised(gradient, 3, loads.shape[2] * loads.shape[3])[0]
        momentum = _with_block_axes(streak / (streak + 3))  # as in Nesterov's method
        extrapolated = loads + momentum * (loads - before)
        trial = _nearest_lossless(slope + _with_block_axes(damping) * extrapolated)
        new_power, new_gradient = _power_and_gradient(given, S, trial)
        rises = new_power > power
        is_settled = (new_power - power).abs() <= _CONVERGED * power
        before = loads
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


def _power_and_gradient(given: _Channel, S: Tensor | None, loads: Tensor) -> tuple[Tensor, Tensor]:
    """Return the power (n, starts) under the loads, and its gradient with respect to conj(Φ).

    With W = (I − Φ·S)⁻¹, a change dΦ changes Θ by W·dΦ·(I + S·Θ). The gradient is therefore that of
    a surface without coupling, whose links are H_bs·W and the incident waves (I + S·Θ)·H_ms. It has
    the axes of the loads. Loads beyond `_MAX_COUPLING_GAIN` get the power −1 and a gradient of
    zero.
    """
    H_bs, H_ms, direct = (each.unsqueeze(1) for each in given)
    F, T, B = H_bs.shape[2:5]
    M = H_ms.shape[-1]
    incident = H_ms.movedim(4, 2).flatten(3)
    reflected = _apply_loads(loads, incident)
    outgoing = H_bs
    if S is not None:
        factors = torch.linalg.lu_factor_ex(_feedback(loads, S))[:2]
        reflected = torch.linalg.lu_solve(*factors, reflected)
        incident = incident + S @ reflected
        outgoing = torch.linalg.lu_solve(*factors, H_bs.flatten(2, 4).mH, adjoint=True).mH
        outgoing = outgoing.unflatten(2, (F, T, B))
    is_regular = kron.energy(incident, 2) <= _MAX_COUPLING_GAIN
    reflected, incident = (
        each.unflatten(3, (F, T, M)).movedim(2, 4) for each in (reflected, incident)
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
    back, user = (
        each.movedim(4, 2).flatten(3).unflatten(2, (-1, G))
        for each in (H_bs.mH @ channel.unsqueeze(3), H_ms)
    )
    return back @ user.mH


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
    real = torch.cat([torch.cat([A.real, A.imag], -1), torch.cat([A.imag, -A.real], -1)], -2)
    leading = torch.linalg.eigh(real).eigenvectors[..., G:].flip(-1)
    Q, R = torch.linalg.qr(torch.complex(*leading.split(G, -2)))
    U = Q * beamforming.quantise(R.diagonal(dim1=-2, dim2=-1), None).unsqueeze(-2)
    return U @ U.mT


def _switch_elements(given: _Channel, S: Tensor, phases: Tensor, levels: int) -> Tensor:
    """Improve quantised, coupled loads (n, starts, L) by changing one element at a time.

    Each load takes one of `levels` phases. By the Sherman-Morrison formula, adding δ to load l adds
    t·u·vᵀ to the channel. With W = (I − Φ·S)⁻¹ and C = S·W, u is column l of H_bs·W, vᵀ is row l of
    (I + S·Θ)·H_ms, and t = δ/(1 − δ·C[l, l]). Each step makes the change that adds the most power,
    and then updates u, v and C.
    """
    H_bs, H_ms, direct = (each.unsqueeze(1) for each in given)
    W = torch.linalg.inv_ex(_feedback(phases[..., None, None], S)).inverse.nan_to_num(0, 0, 0)
    C = S @ W
    reflected = (W * phases.unsqueeze(2))[:, :, None, None] @ H_ms
    u = H_bs @ W[:, :, None, None]
    v = (H_ms + S @ reflected).mT
    channel = direct + (H_bs @ reflected).sum(3)
    # With more than 16 levels, only moves by ±1, ±2, ±4, … levels are tried.
    steps = {sign * 2**power % levels for sign in (1, -1) for power in range(levels.bit_length())}
    moves = torch.tensor(range(levels) if levels <= 16 else sorted(steps), device=S.device)
    turns = phasor(2 * math.pi / levels * moves.double())
    for _ in range(2 * len(S)):
        # Adding t·u·vᵀ to the channel adds 2·Re(t·slope) + |t|²·own to the power.
        slope = ((channel.conj().unsqueeze(3) @ v) * u).sum((2, 3, 4))
        grams = [torch.einsum("nsftel,nsfuel->nsftul", each, each.conj()) for each in (u, v)]
        own = (grams[0] * grams[1]).real.sum((2, 3, 4))
        change = phases.unsqueeze(3) * (turns - 1)
        t = change / (1 - change * C.diagonal(dim1=2, dim2=3).unsqueeze(3))
        gains = 2 * (t * slope.unsqueeze(3)).real + kron.abs2(t) * own.unsqueeze(3)
        gain, choice = (
            gains.where(kron.abs2(t) < _MAX_COUPLING_GAIN, 0).flatten(2).max(2, keepdim=True)
        )
        if not (rises := gain > _CONVERGED * kron.energy(channel, 3).unsqueeze(2)).any():
            break
        t, change = (each.flatten(2).gather(2, choice).where(rises, 0) for each in (t, change))
        element = choice // len(turns)
        phases = phases.scatter_add(2, element, change)
        row, column = (C.take_along_dim(element.unsqueeze(3), axis) for axis in (2, 3))
        row = t.unsqueeze(3) * row
        column = column.mT
        u_l, v_l = (each.take_along_dim(element[:, :, None, None, None], 5) for each in (u, v))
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

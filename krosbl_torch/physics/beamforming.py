"""The surface setting θ (L,) that maximises the received power ‖d + Cθ‖².

C (rows, L) is the cascaded channel of the L elements, and d (rows,) is the direct path. They have a
row for each subcarrier and each of the M·B pairs of antennas. The problem is NP-hard, so a local
ascent runs from several starts and the best result is kept.

`most_informative` solves another problem: it chooses the settings under which to measure next.
"""

import math

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.batch import chunk_size
from krosbl_torch.core.errors import require_count
from krosbl_torch.core.modes import is_differentiated
from krosbl_torch.physics.arrays import phasor
from krosbl_torch.physics.codes import States, nearest

# The numbers of starts and of steps in this file are empirical.
_SINGULAR_STARTS = 4  # This many leading singular vectors of C each give a start.
_SUBSPACE_STEPS = 3  # This many steps of subspace iteration find them well enough for a start.
# A continuous setting is rotated by this many common phases, and each result is rounded to the
# values that an element can reflect.
_COMMON_PHASES = 8
ITERATIONS = 20  # Each ascent takes at most this many steps.
MOST_BITS = 16  # This is the largest value of `bits` that is accepted.
_POWER_STEPS = 4  # `most_informative` takes this many steps of power iteration for each setting.

# The values that an element can reflect: an int is that many evenly spaced phases, a tensor (S,)
# lists the values, and None allows any phase.
Levels = int | Tensor | None


def best_setting(
    cascaded: Tensor, direct: Tensor | None, bits: int | None = None, states: States | None = None
) -> Tensor:
    """Return the best θ (n, L), for `cascaded` (n, [F,] M·B, L) and `direct` (n, [F,] B, M).

    By default θ has unit modulus and any phases. With `bits`, its phases are multiples of
    2π/2^bits.

    `states` describes imperfect elements: one that is set to `states.nominal[s]` reflects
    `states.actual[s]`. The search then uses the actual values, and θ holds the corresponding
    nominal values, scaled to a largest modulus of 1. If `bits` asks for phases that are not among
    the nominal values, `states` is ignored.

    θ is differentiable only if neither `bits` nor `states` is given.
    """
    levels: Levels = levels_of(bits)
    C = cascaded.flatten(1, -2)
    d = C.new_zeros(C.shape[:2]) if direct is None else direct.mT.flatten(1)
    if not len(C):  # An empty batch gets an empty result (0, L).
        return C.sum(1)
    # Allow 16 bytes for each entry of C, and of about four copies of all trial settings.
    bytes_each = 16 * C.shape[2] * (C.shape[1] + 4 * _SINGULAR_STARTS * _COMMON_PHASES)
    size = chunk_size(bytes_each, C.device)
    choices = None if states is None else _choices(states, bits, C.device)
    levels = levels if choices is None else choices.actual
    chunks = zip(C.detach().split(size), d.detach().split(size), strict=True)
    theta = torch.cat([_best_of_starts(*chunk, levels) for chunk in chunks])
    # Convert each actual value to its nominal one. `nearest` gives the index of the closest state.
    theta = theta if choices is None else choices.nominal[nearest(theta, choices.actual)]
    if levels is None and is_differentiated([C, d]):
        theta = _with_derivative(C, d, theta)
    return theta.to(C.dtype.to_complex())


def most_informative(G: Tensor, starts: Tensor, bits: int | None, spread: Tensor) -> Tensor:
    """Choose, one by one, the next settings (n, L, count) that most reduce an estimate's error.

    G (n, L, L) is here the covariance E[e·eᴴ] of the error e (L,) in a row of C, summed over the
    rows and divided by the noise variance. Each setting θ approximately maximises θᵀGθ*, the
    variance that it measures. G is then updated as if that setting had been sent. With `bits`, the
    phases are multiples of 2π/2^bits.

    The search for each setting is a power iteration. It begins at s = exp(j·phases), for that
    setting's row of the random phases `starts` (count, L). Its result θ is replaced by the phases
    of θ + spread·s. So `spread` (n,), from 0 to 1, widens the beam to measure weaker paths too.
    """
    levels = levels_of(bits)
    chosen = []
    G = G.clone()
    largest_variance = G.diagonal(0, 1, 2).real.abs().amax(1).view(-1, 1, 1)
    for start in phasor(starts).to(G):
        theta = start.expand(len(G), 1, -1)
        for _ in range(_POWER_STEPS):
            theta = quantise(theta @ G, levels)
        theta = quantise(theta + spread.view(-1, 1, 1).to(G) * start, levels)
        cross = theta @ G  # the covariance of the measurement θᵀe with the error e
        # By the Cauchy-Schwarz inequality, θᵀGθ* is at least max|cross|² over the largest diagonal
        # entry of G. This bound keeps rounding errors from inflating the update.
        lower_bound = kron.divide(kron.abs2(cross).amax(2, keepdim=True), largest_variance)
        # The noise has the variance 1 in the units of G, but is given the empirical value 2.
        variance = (cross @ theta.mH).real.maximum(lower_bound) + 2
        # A Kalman update gives the covariance that remains once this setting has been measured.
        G.baddbmm_(cross.mH, cross / variance, alpha=-1)
        chosen.append(theta)
    return quantise(kron.widen(torch.cat(chosen, 1).mT), levels)


def levels_of(bits: int | None) -> int | None:
    """Check `bits`, and return the number 2^bits of phases, or None if `bits` is None."""
    if bits is not None:
        require_count("bits", bits, 1, MOST_BITS)
    return bits and 2 ** int(bits)


def _with_derivative(C: Tensor, d: Tensor, theta: Tensor) -> Tensor:
    """Return a local maximum θ (n, L) unchanged, but with its first derivative in C and d.

    By the implicit function theorem, that is the derivative of one Newton step in the phases of θ.
    The step's value is subtracted again.
    """
    # (n, rows, 1 + L): what the direct path and each element contribute to d + Cθ, at unit scale.
    contributions, _ = kron.normalised(torch.cat([d.unsqueeze(2), C * theta.unsqueeze(1)], 2), 2)
    gram = contributions.mH @ contributions
    # (n, L): each element's contribution, correlated with the sum of all. The imaginary part is
    # half the power's gradient in the phases.
    overlap = gram.sum(2)[:, 1:]
    ridge = torch.full_like(overlap.real, 1e-12)
    # With no direct path a common phase is free, so the first element's phase is held fixed.
    ridge[:, 0] += ~d.any(1)
    # This is minus half the power's Hessian in the phases. The ridge keeps it invertible.
    curvature = torch.diag_embed(overlap.real + ridge) - gram.real[:, 1:, 1:]
    step = torch.linalg.solve(curvature.detach(), overlap.imag)
    return theta * phasor(step - step.detach())


def _choices(states: States, bits: int | None, device: torch.device) -> States | None:
    """Return the nominal values among which each element may choose, with their actual values.

    Without `bits` they are all states, scaled to a largest modulus of 1. With `bits` they are the
    2^bits evenly spaced phases. The result is None if those are not all nominal values of `states`.
    """
    nominal = states.nominal.to(device, torch.complex128)
    if bits is None:
        nominal = nominal / nominal.abs().max()
    else:
        nominal = phasor(2 * math.pi * torch.arange(2**bits).to(nominal.real) / 2**bits)
    # `reflected` gives the actual value of each nominal one, and whether it knows all of them.
    actual, are_all_states = states.reflected(nominal)
    return States(nominal, actual) if are_all_states else None


def _best_of_starts(C: Tensor, d: Tensor, levels: Levels) -> Tensor:
    """Return the best setting (n, L) that an ascent finds, for C (n, rows, L) and d (n, rows).

    All starts are improved together, as the columns of `theta` (n, L, starts). The ascent first
    allows any phases. Each result is then rotated by several common phases, since the rounding
    error depends on that rotation. It is rounded to the `levels`, and improved again.
    """
    # Scale [d, C] to a largest entry of 1, so that single precision does not underflow.
    stacked = torch.cat([d.unsqueeze(2), C], 2).to(C.dtype.to_complex())
    largest = torch.view_as_real(stacked).abs().amax((1, 2, 3)).view(-1, 1, 1)
    stacked = (stacked * kron.divide(torch.ones_like(largest), largest)).to(torch.complex64)
    if stacked.shape[1] > stacked.shape[2]:
        # The factor R of a QR factorisation gives the same powers, with only L + 1 rows.
        stacked = torch.linalg.qr(stacked, mode="r").R
    d, C = stacked[..., :1], stacked[..., 1:].contiguous()

    theta = _ascend(C, d, _starts(C, d), None)
    if levels is not None:
        # For evenly spaced levels, the common phases need to span only the angle between two
        # levels. For other levels they span the whole circle. `span` is a fraction of the circle.
        span = 1 / levels if isinstance(levels, int) else 1
        count = _COMMON_PHASES if isinstance(levels, int) else 2 * _COMMON_PHASES
        common_phases = 2 * math.pi * span * (torch.arange(count, device=C.device) / count - 0.5)
        theta = quantise((theta.unsqueeze(3) * phasor(common_phases.float())).flatten(2), levels)
        theta = _switch_elements(C, d, _ascend(C, d, theta, levels), levels)
    best = kron.abs2(d + C @ theta).sum(1).argmax(1)
    theta = kron.widen(theta[torch.arange(len(C)), :, best])
    if isinstance(levels, Tensor):  # A rotation would take θ off the listed values.
        return theta
    # With no direct path a common phase is free: take the one that leaves the first element at 1.
    return quantise(torch.where(d.any(1), theta, theta * theta[:, :1].conj()), levels)


def _starts(C: Tensor, d: Tensor) -> Tensor:
    """Return the settings (n, L, starts) from which the ascent begins, for d (n, rows, 1).

    They are the phases of C's leading right singular vectors, each rotated so that Cθ adds to d in
    phase, and the phases of Cᴴd.
    """
    # Subspace iteration, from the strongest columns of C, gives the left singular vectors.
    strongest = kron.abs2(C).sum(1).topk(min(_SINGULAR_STARTS, *C.shape[1:])).indices
    left_vectors = C.take_along_dim(strongest.unsqueeze(1), 2)
    for _ in range(_SUBSPACE_STEPS):
        left_vectors = torch.linalg.qr(C @ _adjoint(C, left_vectors)).Q
    singular_starts = quantise(_adjoint(C, left_vectors), None)
    singular_starts = singular_starts * quantise((C @ singular_starts).mH @ d, None).mT
    return torch.cat([singular_starts, quantise(_adjoint(C, d), None)], 2)


def _ascend(C: Tensor, d: Tensor, theta: Tensor, levels: Levels) -> Tensor:
    """Repeat θ ← quantise(Cᴴ(d + Cθ)), until θ (n, L, starts) no longer changes.

    Each step maximises the power's linearisation at θ. The power is convex, so no step lowers it.
    """
    for _ in range(ITERATIONS):
        before = theta
        theta = quantise(_adjoint(C, d + C @ theta), levels)
        if theta.equal(before):
            break
    return theta


def _switch_elements(C: Tensor, d: Tensor, theta: Tensor, levels: int | Tensor) -> Tensor:
    """Improve the result of `_ascend`, by repeatedly changing the element that adds most power.

    `theta` and the result are (n, L, starts). Each step changes one element of each start.
    """
    column_energy = kron.abs2(C).sum(1).unsqueeze(2)
    for _ in range(ITERATIONS):
        # As a function of one element's value a, half the power is
        #     Re(a*·correlation) + column_energy/2·|a|² + constant.
        # `correlation` is that of the element's column of C with d + Cθ, less the element's own
        # contribution.
        correlation = _adjoint(C, d + C @ theta) - column_energy * theta
        best_values = quantise(correlation, levels, column_energy / 2)
        moves = best_values - theta
        modulus_growth = kron.abs2(best_values) - kron.abs2(theta)
        rises = 2 * (moves.conj() * correlation).real + column_energy * modulus_growth
        # The largest rise in power from changing a single element, and that element's index.
        gain, element = rises.max(1, keepdim=True)
        if not (gain > 0).any():
            break
        theta = theta.scatter(1, element, best_values.where(gain > 0, theta).gather(1, element))
    return theta


def _adjoint(C: Tensor, columns: Tensor) -> Tensor:
    """Return Cᴴ·columns, without a conjugated copy of C."""
    return (columns.mH @ C).mH


def quantise(values: Tensor, levels: Levels, weight: Tensor | float = 0) -> Tensor:
    """Return, for each value, the level a with the greatest ``Re(a*·value) + weight·|a|²``.

    For levels of unit modulus, that is the level nearest in phase. With `levels` None, it is
    ``value/|value|``, and 1 for a value of zero.
    """
    if levels is None:
        return torch.where(values == 0, 1, values.sgn())
    if isinstance(levels, Tensor):
        levels = levels.to(values)
        return levels[nearest(values, levels, weight)]
    step = 2 * math.pi / levels
    return phasor(step * ((values.angle() / step).round() % levels))

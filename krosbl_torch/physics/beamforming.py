"""The surface setting θ with the most received power, ‖d + Cθ‖².

C is the cascaded channel and d the direct path, with the rows of all subcarriers stacked. The
problem is NP-hard, so a local ascent runs from several starts and the best result is kept.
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

MODES = 4  # singular vectors of C that give a start each
TURNS = 8  # common phases at which each continuous setting is rounded to the levels
ITERATIONS = 20  # the most of each ascent
MOST_BITS = 16
_POWER_STEPS = 4

# What an element can reflect: so many evenly spaced phases, these values (S,), or any phase (None).
Levels = int | Tensor | None


def best_setting(
    cascaded: Tensor, direct: Tensor | None, bits: int | None = None, states: States | None = None
) -> Tensor:
    """Return θ (n, L) of unit modulus, for cascaded (n, …, M·B, L) and direct (n, …, B, M).

    With `bits`, its phases are multiples of 2π/2^bits. With `states` it holds their nominal
    values, the largest at modulus 1, unless `bits` asks for others. Only free phases have a
    gradient.
    """
    levels: Levels = levels_of(bits)
    C = cascaded.flatten(1, -2)
    d = C.new_zeros(C.shape[:2]) if direct is None else direct.mT.flatten(1)
    if not len(C):
        return C.sum(1)
    size = chunk_size(16 * C.shape[2] * (C.shape[1] + 4 * MODES * TURNS), C.device)
    choices = None if states is None else _choices(states, bits, C.device)
    levels = levels if choices is None else choices.actual
    chunks = zip(C.detach().split(size), d.detach().split(size), strict=True)
    theta = torch.cat([_search(*chunk, levels) for chunk in chunks])
    theta = theta if choices is None else choices.nominal[nearest(theta, choices.actual)]
    if levels is None and is_differentiated([C, d]):
        theta = _following(C, d, theta)
    return theta.to(C.dtype.to_complex())


def most_informative(G: Tensor, starts: Tensor, bits: int | None, spread: Tensor) -> Tensor:
    """Return settings (n, L, count) that each measure the most of an error with the covariance
    G (n, L, L), in units of the noise. The searches begin at the phases `starts` (count, L),
    and `spread` (n,) times those are added to the result, which spreads its beam."""
    levels, chosen, G = levels_of(bits), [], G.clone()
    largest = G.diagonal(0, 1, 2).real.abs().amax(1).view(-1, 1, 1)
    for start in phasor(starts).to(G):
        theta = start.expand(len(G), 1, -1)
        for _ in range(_POWER_STEPS):
            theta = quantise(theta @ G, levels)
        theta = quantise(theta + spread.view(-1, 1, 1).to(G) * start, levels)
        seen = theta @ G
        least = kron.divide(kron.abs2(seen).amax(2, keepdim=True), largest)  # against rounding
        measured = (seen @ theta.mH).real.maximum(least) + 2
        G.baddbmm_(seen.mH, seen / measured, alpha=-1)  # what is left once this one is sent
        chosen.append(theta)
    return quantise(kron.widen(torch.cat(chosen, 1).mT), levels)


def levels_of(bits: int | None) -> int | None:
    if bits is not None:
        require_count("bits", bits, 1, MOST_BITS)
    return bits and 2 ** int(bits)


def _following(C: Tensor, d: Tensor, theta: Tensor) -> Tensor:
    """Give a maximum θ (n, L) its first derivative, which is that of a Newton step from it."""
    paths = kron.normalised(torch.cat([d.unsqueeze(2), C * theta.unsqueeze(1)], 2), 2)[0]
    gram = paths.mH @ paths
    pull = gram.sum(2)[:, 1:]  # its imaginary part is half the power's slope along each phase
    ridge = torch.full_like(pull.real, 1e-12)
    ridge[:, 0] += ~d.any(1)  # with no direct path, the first element's phase is held
    curvature = torch.diag_embed(pull.real + ridge) - gram.real[:, 1:, 1:]
    step = torch.linalg.solve(curvature.detach(), pull.imag)
    return theta * phasor(step - step.detach())


def _choices(states: States, bits: int | None, device: torch.device) -> States | None:
    """Return the states to choose among, or None if `bits` asks for values that are not states."""
    nominal = states.nominal.to(device, torch.complex128)
    if bits is None:
        nominal = nominal / nominal.abs().max()
    else:
        nominal = phasor(2 * math.pi * torch.arange(2**bits).to(nominal.real) / 2**bits)
    actual, known = states.reflected(nominal)
    return States(nominal, actual) if known else None


def _search(C: Tensor, d: Tensor, levels: Levels) -> Tensor:
    """Search for C (n, rows, L) and d (n, rows). The candidates are the columns of `theta`."""
    both = torch.cat([d.unsqueeze(2), C], 2).to(C.dtype.to_complex())
    largest = torch.view_as_real(both).abs().amax((1, 2, 3)).view(-1, 1, 1)
    both = (both * kron.divide(torch.ones_like(largest), largest)).to(torch.complex64)
    if both.shape[1] > both.shape[2]:  # R has only L + 1 rows, and gives the same powers
        both = torch.linalg.qr(both, mode="r").R
    d, C = both[..., :1], both[..., 1:].contiguous()

    theta = _ascend(C, d, _starts(C, d), None)
    if levels is not None:
        # Evenly spaced phases repeat after one step. Other levels need the whole circle.
        span, count = (1 / levels, TURNS) if isinstance(levels, int) else (1, 2 * TURNS)
        turns = 2 * math.pi * span * (torch.arange(count, device=C.device) / count - 0.5)
        theta = quantise((theta.unsqueeze(3) * phasor(turns.float())).flatten(2), levels)
        theta = _switch_elements(C, d, _ascend(C, d, theta, levels), levels)
    best = kron.abs2(d + C @ theta).sum(1).argmax(1)
    theta = kron.widen(theta[torch.arange(len(C)), :, best])
    if isinstance(levels, Tensor):
        return theta
    # With no direct path a common phase is free: take the one that leaves the first element at 1.
    return quantise(torch.where(d.any(1), theta, theta * theta[:, :1].conj()), levels)


def _starts(C: Tensor, d: Tensor) -> Tensor:
    """Return settings (n, L, S): C's leading singular vectors, in phase with d, and Cᴴd."""
    strongest = kron.abs2(C).sum(1).topk(min(MODES, *C.shape[1:])).indices
    left = C.take_along_dim(strongest.unsqueeze(1), 2)
    for _ in range(3):  # a start needs only the rough modes that a few power steps give
        left = torch.linalg.qr(C @ _adjoint(C, left)).Q
    modes = quantise(_adjoint(C, left), None)
    modes = modes * quantise((C @ modes).mH @ d, None).mT
    return torch.cat([modes, quantise(_adjoint(C, d), None)], 2)


def _ascend(C: Tensor, d: Tensor, theta: Tensor, levels: Levels) -> Tensor:
    """Repeatedly maximise the power's linearisation, which never lowers a convex function."""
    for _ in range(ITERATIONS):
        theta, before = quantise(_adjoint(C, d + C @ theta), levels), theta
        if theta.equal(before):
            break
    return theta


def _switch_elements(C: Tensor, d: Tensor, theta: Tensor, levels: int | Tensor) -> Tensor:
    """Go on where `_ascend` stalls, by changing the one element that adds the most power."""
    own = kron.abs2(C).sum(1).unsqueeze(2)
    for _ in range(ITERATIONS):
        others = _adjoint(C, d + C @ theta) - own * theta
        better = quantise(others, levels, own / 2)
        moves, growth = better - theta, kron.abs2(better) - kron.abs2(theta)
        gain, element = (2 * (moves.conj() * others).real + own * growth).max(1, keepdim=True)
        if not (gain > 0).any():
            break
        theta = theta.scatter(1, element, better.where(gain > 0, theta).gather(1, element))
    return theta


def _adjoint(C: Tensor, columns: Tensor) -> Tensor:
    """Return Cᴴ·columns, without a conjugated copy of C."""
    return (columns.mH @ C).mH


def quantise(values: Tensor, levels: Levels, weight: Tensor | float = 0) -> Tensor:
    """Return, for each of the values, the level a with the greatest Re(a*·value) + weight·|a|²."""
    if levels is None:
        return torch.where(values == 0, 1, values.sgn())
    if isinstance(levels, Tensor):
        levels = levels.to(values)
        return levels[nearest(values, levels, weight)]
    step = 2 * math.pi / levels
    return phasor(step * ((values.angle() / step).round() % levels))

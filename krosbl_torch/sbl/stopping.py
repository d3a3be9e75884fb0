"""The test ‖mean − previous‖ ≤ tol·‖previous‖, with no mean built."""

import math

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.sbl.output import Factored
from krosbl_torch.sbl.posterior import Posterior

_ROUNDING = 1e-14  # of a squared distance from inner products: a tol below 1e-7 stops nothing


def has_converged(state: Posterior, previous: Posterior | None, tol: float) -> Tensor:
    """Return the test's result (n,). With no `previous`, that mean counts as all ones."""
    new: Factored = (state.z, state.gains)
    if previous is None:
        ones = [gains.new_ones(*gains.shape[:2], 1) for gains in state.gains]
        old: Factored = (state.z.new_ones(len(state.z), *[1] * len(ones)), ones)
        ceiling = state.noise_var.new_tensor(math.prod(state.problem.sizes))
    else:
        old, ceiling = (previous.z, previous.gains), _energy_ceiling(previous)
    with torch.no_grad():
        # One line of the mean is cheap, and nearly always shows that it has moved too far.
        strongest = [gamma.argmax(1).view(-1, 1, 1) for gamma in state.gammas[1:]]
        result = kron.energy(_line(new, strongest) - _line(old, strongest)) <= 2 * tol**2 * ceiling
        rows = result.nonzero().squeeze(1)
        if len(rows):
            old, new = ((core[rows], [m[rows] for m in matrices]) for core, matrices in (old, new))
            before = _inner(old, old)
            moved = before - 2 * _inner(old, new) + _inner(new, new)
            result[rows] = moved <= (tol**2 - _ROUNDING) * before
    return result


def _energy_ceiling(state: Posterior) -> Tensor:
    """‖γq‖² ≤ max γ · Σγ|q|², and that sum is zᴴ(π1⊗…⊗πd)z: (n,)."""
    largest = math.prod(kron.widen(gamma.amax(1)) for gamma in state.gammas)
    return largest * kron.inner(state.signal, kron.abs2(kron.widen(state.z)))


def _line(tensor: Factored, places: list[Tensor]) -> Tensor:
    """Return the entries along the first axis at `places` (n, 1, 1) on the others."""
    core, (first, *others) = tensor
    picked = [matrix.take_along_dim(at, 1) for matrix, at in zip(others, places, strict=True)]
    return kron.multiply_axes(kron.widen(core), [kron.widen(m) for m in (first, *picked)])


def _inner(a: Factored, b: Factored) -> Tensor:
    """Return the real inner product (n,) of two factored tensors, in double precision."""
    grams = [torch.bmm(kron.widen(u).mH, kron.widen(v)) for u, v in zip(a[1], b[1], strict=True)]
    return kron.inner(kron.widen(a[0]), kron.multiply_axes(kron.widen(b[0]), grams))

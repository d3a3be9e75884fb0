"""Kronecker algebra on batched tensors, without forming Kronecker matrices.

A tensor (n, N1, …, Nd) is a batch of n members with d axes each. An argument `axis` counts those d
axes from 0, so it skips the batch axis. "…" stands for any leading axes. The module also has the
small operations on complex vectors and matrices that the other packages share.
"""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from krosbl_torch.core.errors import require
from krosbl_torch.core.modes import has_tangent

# `eigenvectors` adds up to this fraction of a matrix's trace to its diagonal, to split repeated
# eigenvalues. The empirical value must exceed rounding errors, yet barely change the matrix.
_TIE_BREAK = 1e-4
# `leading_left_vector` raises a matrix to its eighth power at most this many times. 8**16 is about
# 3e14, which separates eigenvalues that differ by little more than double precision's rounding.
_MAX_POWER_STEPS = 16


def multiply_axes(tensor: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply each axis j of a tensor by matrices[j].

    With matrices A1, …, Ad, that is A1⊗…⊗Ad applied to the flattened tensor.

    tensor: (n, M1, …, Md). matrices: (n, Nj, Mj) each. Result: (n, N1, …, Nd).
    """
    count = tensor.shape[0]
    size = tensor.shape[1:].numel()
    # Each product consumes the last axis and puts its result first, so nothing is copied
    # and after d products the axes are back in order.
    for matrix in reversed(matrices):
        other_entries = size // matrix.shape[2]
        tensor = torch.bmm(matrix, tensor.reshape(count, other_entries, matrix.shape[2]).mT)
        size = other_entries * matrix.shape[1]
    return tensor.view(count, *(matrix.shape[1] for matrix in matrices))


def outer(vectors: Sequence[Tensor]) -> Tensor:
    """Return the outer product (n, N1, …, Nd) of vectors (n, Nj)."""
    product = vectors[-1]
    for vector in reversed(vectors[:-1]):
        product = vector.view(*vector.shape, *[1] * (product.ndim - 1)) * product.unsqueeze(1)
    return product


def outer_except(vectors: Sequence[Tensor], *axes: int) -> Tensor:
    """Return the outer product of vectors (n, Nj), with size 1 in place of each of `axes`."""
    one = vectors[0].new_ones(vectors[0].shape[0], 1)
    return outer([one if j in axes else vector for j, vector in enumerate(vectors)])


def khatri_rao(matrices: Sequence[Tensor]) -> Tensor:
    """Return the column-wise Kronecker product (..., M1·…·Md, P) of matrices (..., Mj, P)."""
    return reduce(lambda a, b: (a.unsqueeze(-2) * b.unsqueeze(-3)).flatten(-3, -2), matrices)


def khatri_rao_gram(matrices: Sequence[Tensor]) -> Tensor:
    """Return KᴴK (..., P, P) for K = khatri_rao(matrices), without forming K.

    It is the elementwise product of the Gram matrices of the factors.
    """
    return reduce(torch.mul, (matrix.mH @ matrix for matrix in matrices))


def unfold(tensor: Tensor, axis: int) -> Tensor:
    """Return tensor (n, N1, …, Nd) as matrices (n, N_axis, the other axes flattened in order)."""
    return tensor.unsqueeze(-1).movedim(axis + 1, 1).flatten(2)


def unravel(index: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    """Return the index along each axis of `sizes`, for flat row-major indices.

    `torch.unravel_index` does the same, but its first call is slow because it imports SymPy.
    """
    return [index // math.prod(sizes[j + 1 :]) % size for j, size in enumerate(sizes)]


def contract_others(tensor: Tensor, vectors: Sequence[Tensor], axis: int) -> Tensor:
    """Contract each axis j ≠ `axis` of a tensor (n, N1, …, Nd) with vectors[j] (n, Nj).

    The result is (n, N_axis). The vectors are not conjugated, and vectors[axis] is not used.
    """
    count = tensor.shape[0]
    for vector in vectors[:axis]:
        tensor = torch.bmm(vector.unsqueeze(1), tensor.reshape(count, vector.shape[1], -1))
    if later := vectors[axis + 1 :]:
        weights = outer(later).view(count, 1, -1)
        tensor = torch.bmm(weights, tensor.reshape(count, -1, weights.shape[2]).mT)
    return tensor.reshape(count, -1)


def widen(tensor: Tensor) -> Tensor:
    """Return a real or complex tensor in double precision."""
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def _real_and_imaginary(tensor: Tensor) -> Tensor:
    """View the real and imaginary parts along a new last axis, of size 1 for a real tensor.

    To avoid a copy, the imaginary part of a conjugate view has the wrong sign. So the result is
    only for sums of squares and for magnitudes.
    """
    if torch.compiler.is_compiling():  # The compiler does not support `is_conj`.
        tensor = tensor.resolve_conj()
    elif tensor.is_conj():
        tensor = tensor.conj()
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor.unsqueeze(-1)


def abs2(tensor: Tensor) -> Tensor:
    """Return the squared modulus of each entry, without taking a square root."""
    if not tensor.is_complex():
        return tensor.square()
    return torch.add(*_real_and_imaginary(tensor).square().unbind(-1))


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Return Re(leftᴴ·right), (n,), summed over all axes but the first of two tensors (n, …)."""
    if left.is_complex():
        left, right = (torch.view_as_real(tensor.resolve_conj()) for tensor in (left, right))
    return (left * right).unsqueeze(-1).flatten(1).sum(1)


def energy(tensor: Tensor, axes: int | None = None) -> Tensor:
    """Return the squared norm over the last `axes` axes, or else (n,) over all but the first."""
    axes = tensor.ndim - 1 if axes is None else axes
    return _real_and_imaginary(tensor).square().sum(tuple(range(-axes - 1, 0)))


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide by a non-negative denominator, clamped to at least the smallest normal number.

    So 0/0 gives 0.
    """
    return numerator / denominator.clamp_min(torch.finfo(denominator.dtype).tiny)


def norm(vectors: Tensor) -> Tensor:
    """Return the 2-norms (…, 1) of vectors (…, N)."""
    if vectors.is_complex():  # torch would compute |entry|, a square root, for each entry.
        return torch.linalg.vector_norm(_real_and_imaginary(vectors), dim=(-1, -2)).unsqueeze(-1)
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


def unit(vectors: Tensor) -> Tensor:
    """Scale vectors (…, N) to unit 2-norm. Zero vectors stay zero."""
    return divide(vectors, norm(vectors))


def normalised(tensor: Tensor, axes: int, energy: int = 1) -> tuple[Tensor, Tensor]:
    """Scale a tensor so that its squared norm over the last `axes` axes is `energy`.

    Return the scaled tensor, and the divisor (…) in double precision. Where the tensor is all zero,
    it stays zero and the divisor is 0.
    """
    flat = tensor.flatten(-axes)
    # The squares of measured channels underflow single precision, so scale before squaring.
    peak = _real_and_imaginary(flat.detach()).abs().amax((-1, -2))
    is_zero = peak < torch.finfo(peak.dtype).tiny
    flat = flat / peak.masked_fill(is_zero, 1).unsqueeze(-1)
    divisor = (abs2(flat).sum(-1) / energy).masked_fill(is_zero, 1).sqrt()
    return (flat / divisor.unsqueeze(-1)).view(tensor.shape), divisor.double() * peak * ~is_zero


def trace(matrices: Tensor) -> Tensor:
    """Return the real traces (…) of matrices (…, N, N)."""
    return matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def eigenvectors(gram: Tensor) -> Tensor:
    """Return the eigenvectors (…, N, N) of Gram matrices G as columns, by ascending eigenvalue λ.

    Unlike that of `torch.linalg.eigh`, their first derivative is finite at repeated eigenvalues. It
    is correct for results that do not depend on each vector's phase.
    """
    # A small ramp on the diagonal splits repeated eigenvalues, or rounding would pick the basis.
    ramp = torch.linspace(0, _TIE_BREAK, gram.shape[-1], dtype=gram.real.dtype, device=gram.device)
    gram = gram + torch.diag_embed(ramp * trace(gram).unsqueeze(-1))
    values, vectors = torch.linalg.eigh(gram.detach())
    change = gram - gram.detach()  # Its value is zero, but it has the derivative of `gram`.
    if change.requires_grad:
        change.register_hook(_refuse_second_derivatives)
    elif not has_tangent(change):  # No forward-mode derivative is taken either.
        return vectors
    # To first order, dv_j = Σ_i v_i·(v_iᴴ·dG·v_j)/(λ_j − λ_i). Here 1/gap is replaced by
    # gap/(gap² + floor), which is zero for i = j and for repeated eigenvalues. `floor` is the
    # squared rounding error of the largest eigenvalue.
    gaps = values.unsqueeze(-2) - values.unsqueeze(-1)
    floor = (torch.finfo(gaps.dtype).eps * values[..., -1:, None]).square()
    return vectors + vectors @ (vectors.mH @ change @ vectors * divide(gaps, gaps.square() + floor))


def _refuse_second_derivatives(grad: Tensor | None) -> None:
    """Raise an error if the backward pass itself records a graph, as under `create_graph=True`.

    The first-order formula in `eigenvectors` would give wrong second derivatives. The message names
    the two channel estimators that call that function.
    """
    require(
        grad is None or not grad.requires_grad,
        "the path and spectrum layers have first derivatives only: leave out create_graph=True",
    )


def rank_one_factors(tensor: Tensor) -> list[Tensor]:
    """Approximate tensor (n, N1, …, Nd) by leading singular vectors, one axis after another.

    Returns vectors (n, Nj) whose outer product approximates the tensor. All but the last
    have unit norm. A non-negative tensor gives non-negative vectors.
    """
    count = tensor.shape[0]
    vectors = []
    for size in tensor.shape[1:-1]:
        matrix = tensor.reshape(count, size, -1)
        vectors.append(leading_left_vector(matrix))
        tensor = torch.bmm(vectors[-1].conj().unsqueeze(1), matrix)
    return [*vectors, tensor.reshape(count, -1)]


def best_rank_one(tensor: Tensor, sweeps: int = 2) -> list[Tensor]:
    """Return the vectors (n, Nj) of a rank-one fit to a tensor (n, N1, …, Nd).

    They start as `rank_one_factors`, and are refined by `sweeps` rounds of alternating least
    squares. All but the last have unit norm.
    """
    vectors = rank_one_factors(tensor)
    for _ in range(sweeps):
        for axis in range(len(vectors)):
            # The most recently updated vector holds the scale. For axis 0, that is vectors[-1].
            vectors[axis - 1] = unit(vectors[axis - 1])
            vectors[axis] = contract_others(tensor, [v.conj() for v in vectors], axis)
    return vectors


def split_axes(tensor: Tensor) -> tuple[list[Tensor], Tensor]:
    """Return the vectors (n, Nj) of a tensor's `best_rank_one` fit, and the residual tensor − fit.

    Each returned vector is scaled to the norm of the whole fit. If the fit has converged, the
    vector then equals the tensor contracted with unit vectors along the other axes. So white noise
    has the same variance in the vector as in the tensor.
    """
    vectors = best_rank_one(tensor)
    return [unit(vector) * norm(vectors[-1]) for vector in vectors], tensor - outer(vectors)


def leading_left_vector(matrix: Tensor) -> Tensor:
    """Return the leading left singular vectors (n, rows) of matrices (n, rows, columns).

    The Gram matrix is raised to higher and higher powers, until it has rank one. That is faster
    than `svd` and as exact, and its gradient is finite where the other singular values repeat.
    """
    if matrix.shape[1] > matrix.shape[2]:
        right = leading_left_vector(matrix.mH)
        return unit(torch.bmm(matrix, right.unsqueeze(2)).squeeze(2))
    power = torch.bmm(matrix, matrix.mH)
    # Scale the matrix to trace 1, and let its eigenvalues other than the largest sum to δ. Its
    # eighth power then has a trace of about 1 − 8δ, and is within δ⁸ of rank one. A trace of at
    # least `converged_trace` means δ ≤ eps^(1/8) / 4, so that δ⁸ is well below the rounding error.
    converged_trace = 1 - 2 * torch.finfo(power.dtype).eps ** 0.125
    traces = trace(power)
    for done in range(1, _MAX_POWER_STEPS + 1):
        power = torch.linalg.matrix_power(divide(power, traces.view(-1, 1, 1)), 8)
        traces = trace(power)
        # Reading the traces makes Python wait for a GPU, so there only every third step is tested.
        is_tested = traces.is_cpu or done % 3 == 0
        if is_tested and not any(0 < value < converged_trace for value in traces.tolist()):
            break
    # Each column of a rank-one matrix is a multiple of the wanted vector. Take the largest column.
    strongest = power.diagonal(0, 1, 2).real.argmax(1).view(-1, 1, 1)
    return unit(power.gather(2, strongest.expand(-1, power.shape[1], 1)).squeeze(2))

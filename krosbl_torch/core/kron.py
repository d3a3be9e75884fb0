"""Kronecker algebra on batched tensors, without Kronecker matrices.

Every tensor's first axis is the batch, n. "Axis j" counts the axes after it, from 0.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from krosbl_torch.core.errors import require


def multiply_axes(tensor: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Return tensor ×j matrices[j], which is (A1⊗…⊗Ad) applied to the flattened tensor.

    tensor: (n, M1, …, Md). matrices: (n, Nj, Mj) each. Result: (n, N1, …, Nd).
    """
    count, size = tensor.shape[0], tensor.shape[1:].numel()
    # Each product consumes the last axis and puts its result first, so nothing is copied
    # and after d products the axes are back in order.
    for matrix in reversed(matrices):
        rest = size // matrix.shape[2]
        tensor = torch.bmm(matrix, tensor.reshape(count, rest, matrix.shape[2]).mT)
        size = rest * matrix.shape[1]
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
    product = matrices[0]
    for matrix in matrices[1:]:
        product = (product.unsqueeze(-2) * matrix.unsqueeze(-3)).flatten(-3, -2)
    return product


def khatri_rao_gram(matrices: Sequence[Tensor]) -> Tensor:
    """Return that product's Gram matrix (..., P, P): the elementwise product of its factors'."""
    gram = matrices[0].mH @ matrices[0]
    for matrix in matrices[1:]:
        gram = gram * (matrix.mH @ matrix)
    return gram


def unfold(tensor: Tensor, axis: int) -> Tensor:
    """Return tensor (n, N1, …, Nd) as matrices (n, N_axis, the other axes in order)."""
    return tensor.unsqueeze(-1).movedim(axis + 1, 1).flatten(2)


def unravel(index: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    """Split flat row-major indices by axis. torch's own function first imports SymPy."""
    return [index // math.prod(sizes[j + 1 :]) % size for j, size in enumerate(sizes)]


def contract_others(tensor: Tensor, vectors: Sequence[Tensor], axis: int) -> Tensor:
    """Sum tensor (n, N1, …, Nd) against vectors (n, Nj) on all axes but one: (n, N_axis)."""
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


def abs2(tensor: Tensor) -> Tensor:
    """Return |tensor|², entry by entry, with no square root."""
    if not tensor.is_complex():
        return tensor.square()
    if tensor.is_conj():
        tensor = tensor.conj()
    return torch.add(*torch.view_as_real(tensor).square().unbind(-1))


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Return the real inner product (n,) of each pair of members of two batches (n, …)."""
    if left.is_complex():
        left, right = (torch.view_as_real(tensor.resolve_conj()) for tensor in (left, right))
    return (left * right).unsqueeze(-1).flatten(1).sum(1)


def energy(tensor: Tensor, axes: int | None = None) -> Tensor:
    """Return the squared norm over the last `axes` axes, or else (n,) over all but the first."""
    axes = tensor.ndim - 1 if axes is None else axes
    parts = tensor.conj() if tensor.is_conj() else tensor
    parts = torch.view_as_real(parts) if parts.is_complex() else parts.unsqueeze(-1)
    return parts.square().sum(tuple(range(-axes - 1, 0)))


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide by a non-negative denominator, with 0/0 = 0."""
    return numerator / denominator.clamp_min(torch.finfo(denominator.dtype).tiny)


def norm(vectors: Tensor) -> Tensor:
    """Return the 2-norms (…, 1) of vectors (…, N)."""
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


def unit(vectors: Tensor) -> Tensor:
    """Scale vectors (…, N) to unit 2-norm. Zero vectors stay zero."""
    return divide(vectors, norm(vectors))


def normalised(tensor: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """Scale the last `axes` axes to unit norm. Return that norm too, in double precision."""
    flat = tensor.flatten(-axes)
    # Real channels' squares underflow single precision, so scale before squaring.
    peak = torch.view_as_real(flat.detach().resolve_conj()).abs().amax((-1, -2))
    flat = flat / (peak + (peak == 0)).unsqueeze(-1)
    size = (abs2(flat).sum(-1) + (peak == 0)).sqrt()
    return (flat / size.unsqueeze(-1)).view(tensor.shape), size.double() * peak


def trace(matrices: Tensor) -> Tensor:
    """Return the real traces (…) of matrices (…, N, N)."""
    return matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def eigenvectors(gram: Tensor) -> Tensor:
    """Return the eigenvectors (…, N, N) of Gram matrices, as columns, weakest first.

    They are for work that ignores each one's phase. Unlike `eigh`'s, their first derivative is
    finite at repeated eigenvalues.
    """
    # A faint ramp settles the directions that are left open, which rounding would choose.
    ramp = torch.linspace(0, 1e-4, gram.shape[-1], dtype=gram.real.dtype, device=gram.device)
    gram = gram + torch.diag_embed(ramp * trace(gram).unsqueeze(-1))
    values, vectors = torch.linalg.eigh(gram.detach())
    change = gram - gram.detach()
    if change.requires_grad:
        change.register_hook(_refuse_second_derivatives)
    elif unpack_dual(change).tangent is None:
        return vectors
    gaps = values.unsqueeze(-2) - values.unsqueeze(-1)
    floor = (torch.finfo(gaps.dtype).eps * values[..., -1:, None]).square()
    return vectors + vectors @ (vectors.mH @ change @ vectors * divide(gaps, gaps.square() + floor))


def _refuse_second_derivatives(grad: Tensor | None) -> None:
    require(
        grad is None or not grad.requires_grad,
        "the path and spectrum layers have first derivatives only: leave out create_graph=True",
    )


def rank_one_factors(tensor: Tensor) -> list[Tensor]:
    """Peel leading singular vectors off tensor (n, N1, …, Nd), first axis first.

    Returns vectors (n, Nj) whose outer product approximates the tensor. All but the last
    have unit norm. A non-negative tensor gives non-negative vectors.
    """
    count, vectors = tensor.shape[0], []
    for size in tensor.shape[1:-1]:
        matrix = tensor.reshape(count, size, -1)
        vectors.append(leading_left_vector(matrix))
        tensor = torch.bmm(vectors[-1].conj().unsqueeze(1), matrix)
    return [*vectors, tensor.reshape(count, -1)]


def best_rank_one(tensor: Tensor, sweeps: int = 2) -> list[Tensor]:
    """Polish `rank_one_factors` towards the least-squares fit, by alternating over the axes."""
    vectors = rank_one_factors(tensor)
    for _ in range(sweeps):
        for axis in range(len(vectors)):
            vectors[axis - 1] = unit(vectors[axis - 1])
            vectors[axis] = contract_others(tensor, [v.conj() for v in vectors], axis)
    return vectors


def leading_left_vector(matrix: Tensor) -> Tensor:
    """Return the leading left singular vectors (n, rows) of matrices (n, rows, columns).

    Squaring the Gram matrix until it has rank one is faster than `svd`, as exact, and has a
    gradient where the other singular values repeat.
    """
    if matrix.shape[1] > matrix.shape[2]:
        right = leading_left_vector(matrix.mH)
        return unit(torch.bmm(matrix, right.unsqueeze(2)).squeeze(2))
    power = torch.bmm(matrix, matrix.mH)
    # A trace of 1 − 8δ means that δ lay outside the leading vector, and δ⁸ does now.
    pure = 1 - 2 * torch.finfo(power.dtype).eps ** 0.125
    trace = power.diagonal(0, 1, 2).real.sum(1)
    for _ in range(16):
        power = torch.linalg.matrix_power(divide(power, trace.view(-1, 1, 1)), 8)
        diagonal = power.diagonal(0, 1, 2).real
        trace = diagonal.sum(1)
        if not any(0 < value < pure for value in trace.tolist()):
            break
    strongest = diagonal.argmax(1).view(-1, 1, 1)
    return unit(power.gather(2, strongest.expand(-1, power.shape[1], 1)).squeeze(2))

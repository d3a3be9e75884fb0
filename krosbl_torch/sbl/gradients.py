"""Gradients of the posterior that stay exact where eigenvalues repeat.

Autograd through `eigh` divides by eigenvalue gaps, which are zero at the all-ones start. The
posterior itself is smooth, so we hold the eigenvectors U fixed instead and differentiate with
respect to E = Uᴴ C U. E's diagonal is the eigenvalues, which ordinary autograd follows. Its
other entries are zero, so no forward formula mentions them; `attach` adds their share from
d(C⁻¹) = −C⁻¹ dC C⁻¹, in which no gap appears.

Below, W is the posterior's weights, π its eigenvalues and B its rotated factors.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from krosbl_torch import kron

# Maps a value's gradient to the gradient of E (n, Mj, Mj), given the axis j.
Pullback = Callable[[Tensor, int], Tensor | None]


def eigh(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Decompose covariances (n, M, M) into π (n, M), U (n, M, M) and a handle on E.

    The handle is for `attach`. It is None where no gradient is wanted.
    """
    if covariance.requires_grad:
        return _Eigh.apply(covariance)
    values, vectors = torch.linalg.eigh(covariance, UPLO="U")
    return values.clamp_min_(0), vectors, None


def attach(
    value: Tensor,
    handles: Sequence[Tensor | None],
    pullback: Callable[..., Tensor | None],
    *args: Any,
) -> Tensor:
    """Return `value`, whose gradient now also reaches E through pullback(grad, j, *args)."""
    if all(handle is None for handle in handles):
        return value
    held = [_detached(arg) for arg in args]
    return _Attach.apply(value, lambda grad, j: pullback(grad, j, *held), *handles)


def through_solution(grad: Tensor, j: int, z: Tensor, W: Tensor, pi: Sequence[Tensor]) -> Tensor:
    """z = C⁻¹y, so dz = −W ∘ (dC z)."""
    return -kron.unfold(W * grad, j) @ kron.unfold(z * kron.outer_except(pi, j), j).mH


def through_variance(
    grad: Tensor,
    j: int,
    W: Tensor,
    pi: Sequence[Tensor],
    B: Sequence[Tensor],
    gammas: Sequence[Tensor],
) -> Tensor:
    """variance = γ − γ² bᴴC⁻¹b, which moves by γ² (W∘b)ᴴ dC (W∘b)."""
    powers = [
        kron.abs2(b) * g.unsqueeze(1).square() * p.unsqueeze(2)
        for b, g, p in zip(B, gammas, pi, strict=True)
    ]
    powers[j] = torch.diag_embed(gammas[j].square())
    others = kron.unfold(kron.multiply_axes(grad, powers), j)  # (n, Nj, other rows)
    W = kron.unfold(W, j)
    pairs = (W.unsqueeze(2) * W.unsqueeze(1)).flatten(1, 2) @ others.mT  # (n, Mj², Nj)
    columns = B[j].unsqueeze(2) * B[j].conj().unsqueeze(1)
    return (columns * pairs.view(columns.shape)).sum(3)


def through_other_axes(
    grad: Tensor, j: int, axis: int, z: Tensor, pi: Sequence[Tensor]
) -> Tensor | None:
    """z ∘ r stands for z times E along every axis but `axis`."""
    if j == axis:
        return None
    return kron.unfold(grad, j) @ kron.unfold(z * kron.outer_except(pi, axis, j), j).mH


def through_probe(
    grad: Tensor, j: int, axis: int, weighted: Tensor, shares: Tensor | None, B: Tensor
) -> Tensor | None:
    """It is bᴴ f(E) b on its own axis; on the others it is a trace, which sees only π."""
    if j != axis:
        return None
    shared = kron.unfold(weighted if shares is None else weighted * shares, j)
    return -((B * grad.unsqueeze(1)) @ B.mH) * (shared @ kron.unfold(weighted, j).mT)


def _detached(value: Any) -> Any:
    if isinstance(value, Sequence):
        return [item.detach() for item in value]
    return value.detach() if isinstance(value, Tensor) else value


class _Eigh(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors, _ = eigh(covariance.detach())
        ctx.mark_non_differentiable(vectors)
        ctx.save_for_backward(vectors)
        return values, vectors, torch.zeros_like(vectors)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, values_grad: Tensor, _: Tensor, handle_grad: Tensor) -> Tensor:
        (vectors,) = ctx.saved_tensors
        grad = handle_grad.diagonal_scatter(values_grad.to(vectors.dtype), dim1=1, dim2=2)
        return vectors @ grad @ vectors.mH


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, pullback: Pullback, *handles: Tensor | None) -> Tensor:
        ctx.pullback = pullback
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        wanted = enumerate(ctx.needs_input_grad[2:])
        return grad, None, *(ctx.pullback(grad, j) if needed else None for j, needed in wanted)

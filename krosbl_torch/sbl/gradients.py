"""Gradients of the posterior that stay exact where eigenvalues repeat.

Autograd through `eigh` divides by eigenvalue gaps, which are zero at the all-ones start. The
posterior itself is smooth, so we hold the eigenvectors U fixed instead and differentiate with
respect to E = Uᴴ C U. E's diagonal is the eigenvalues, which ordinary autograd follows. Its
other entries are zero, so no forward formula mentions them; `attach` adds their share from
d(C⁻¹) = −C⁻¹ dC C⁻¹, in which no gap appears. That is exact for first derivatives in reverse
mode only, so the others are refused.

Below, W is the posterior's weights, π its eigenvalues and B its rotated factors.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from krosbl_torch.core import kron
from krosbl_torch.core.errors import KroSBLError, require
from krosbl_torch.core.modes import has_tangent

OUT_OF_RANGE = 'the layers left the range of their precision: use init="matched", or rescale y'

# Maps a value's gradient to the gradient of E (n, Mj, Mj), given the axis j and more arguments.
Pullback = Callable[..., Tensor | None]


def eigh(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Decompose covariances (n, M, M) into π (n, M), U (n, M, M) and a handle on E.

    The handle is for `attach`. It is None where no gradient is wanted.
    """
    require(
        not has_tangent(covariance),
        "forward-mode derivatives are not supported: use backward() or torch.autograd.grad",
    )
    if covariance.requires_grad:
        return _Eigh.apply(covariance)
    try:
        values, vectors = torch.linalg.eigh(covariance, UPLO="U")
    except torch.linalg.LinAlgError:
        raise KroSBLError(OUT_OF_RANGE) from None
    return values.clamp_min_(0), vectors, None


def attach(
    value: Tensor,
    handles: Sequence[Tensor | None],
    pullback: Pullback,
    *args: Any,
) -> Tensor:
    """Return `value`, whose gradient now also reaches E through pullback(grad, j, *args)."""
    if all(handle is None for handle in handles):
        return value
    return _Attach.apply(value, pullback, args, *handles)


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


class _Eigh(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors, _ = eigh(covariance.detach())
        ctx.mark_non_differentiable(vectors)
        ctx.save_for_backward(values, vectors)
        return values, vectors, torch.zeros_like(vectors)

    @staticmethod
    def backward(ctx: Any, values_grad: Tensor, _: Tensor, handle_grad: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        grad = handle_grad.diagonal_scatter(values_grad.to(vectors.dtype), dim1=1, dim2=2)
        return _final(vectors @ grad @ vectors.mH, values)


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, value: Tensor, pullback: Pullback, args: Any, *handles: Tensor | None
    ) -> Tensor:
        # Saved the usual way, the tensors are freed by backward and seen by the user's hooks.
        leaves, ctx.layout = tree_flatten(args)
        ctx.others = [None if isinstance(leaf, Tensor) else leaf for leaf in leaves]
        anchor = next(handle for handle in handles if handle is not None)
        ctx.save_for_backward(
            anchor, *(t.detach() if isinstance(t, Tensor) else None for t in leaves)
        )
        ctx.pullback = pullback
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        anchor, *tensors = ctx.saved_tensors
        leaves = [o if t is None else t for t, o in zip(tensors, ctx.others, strict=True)]
        args = tree_unflatten(leaves, ctx.layout)
        wanted = enumerate(ctx.needs_input_grad[3:])
        shares = [ctx.pullback(grad, j, *args) if needed else None for j, needed in wanted]
        return _final(grad, anchor), None, None, *shares


def _final(grad: Tensor, anchor: Tensor) -> Tensor:
    """Return a gradient that raises if it is differentiated in turn.

    `once_differentiable` would not do: its error lies off the path to the inputs, where
    `autograd.grad` never goes. `anchor` puts ours on that path.
    """
    return _Final.apply(grad, anchor) if torch.is_grad_enabled() else grad


class _Final(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, grad: Tensor, anchor: Tensor) -> Tensor:
        return grad.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> NoReturn:
        raise KroSBLError(
            "second derivatives are not supported, nor are torch.autograd.functional's jvp, hvp "
            "and hessian, which use them: take differences of first derivatives"
        )

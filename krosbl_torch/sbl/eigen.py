"""The E-step's eigendecomposition, with gradients that stay exact where eigenvalues repeat.

Autograd through `eigh` divides by eigenvalue gaps, which are zero at the all-ones start. The
posterior itself is smooth, so we hold the eigenvectors Uj fixed and differentiate with respect to
Ej = Ujᴴ Cj Uj. Its diagonal is the eigenvalues πj, which autograd follows as usual. Its other
entries are zero and appear in no forward formula, so `Spectrum.attach` adds their gradient from
d(C⁻¹) = −C⁻¹ dC C⁻¹, which has no gap. That is exact only for first derivatives in reverse mode,
so all others are refused. The symbols are those of `Posterior`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.errors import KroSBLError, require
from krosbl_torch.core.modes import has_tangent

OUT_OF_RANGE = 'the layers left the range of their precision: use init="matched", or rescale y'

PerAxis = Sequence[Tensor]


class Spectrum(NamedTuple):
    """The part of the E-step that does not depend on the noise."""

    pi: PerAxis  # (n, Mj) each: the eigenvalues of Cj, ascending
    B: PerAxis  # (n, Mj, Nj) each: Ujᴴ Φj
    y: Tensor  # (n, M1, …, Md): y ×j Ujᴴ
    handles: Sequence[Tensor | None]  # zeros that stand for each Ej in autograd's graph, if any

    def attach(self, value: Tensor, pullback: Callable[..., Any], *tensors: Tensor) -> Tensor:
        """Return `value`, whose gradient now also reaches the entries off each Ej's diagonal.

        pullback(grad, j, pi, B, *tensors) gives the gradient (n, Mj, Mj) of Ej, or None for zero.
        """
        if all(handle is None for handle in self.handles):
            return value
        return _Attach.apply(value, pullback, (*self.pi, *self.B, *tensors), *self.handles)


def eigh(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Decompose covariances (n, M, M) into π (n, M), U (n, M, M) and a handle for `Spectrum`."""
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


def through_solution(grad: Tensor, j: int, pi: PerAxis, B: PerAxis, z: Tensor, W: Tensor) -> Tensor:
    """The pullback of z = C⁻¹y, for which dz = −W ∘ (dC z)."""
    return -kron.unfold(W * grad, j) @ kron.unfold(z * kron.outer_except(pi, j), j).mH


def through_variance(
    grad: Tensor, j: int, pi: PerAxis, B: PerAxis, W: Tensor, *gammas: Tensor
) -> Tensor:
    """The pullback of the variance γ − γ² bᴴC⁻¹b, which moves by γ² (W∘b)ᴴ dC (W∘b)."""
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
    axis: int, grad: Tensor, j: int, pi: PerAxis, B: PerAxis, z: Tensor
) -> Tensor | None:
    """The pullback of z times the other axes' π, which is z ×j Ej for every j but `axis`."""
    if j == axis:
        return None
    return kron.unfold(grad, j) @ kron.unfold(z * kron.outer_except(pi, axis, j), j).mH


def through_quadratic_form(
    axis: int, grad: Tensor, j: int, pi: PerAxis, B: PerAxis, left: Tensor, right: Tensor
) -> Tensor | None:
    """The pullback of bᴴ f(Ej) b. On the other axes that is a trace, which depends only on π."""
    if j != axis:
        return None
    return -((B[j] * grad.unsqueeze(1)) @ B[j].mH) * (left @ kron.unfold(right, j).mT)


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
    def forward(ctx: Any, value: Tensor, pullback: Any, tensors: Any, *handles: Any) -> Tensor:
        # Saved the usual way, the tensors are freed by backward and seen by the user's hooks.
        anchor = next(handle for handle in handles if handle is not None)
        ctx.save_for_backward(anchor, *(tensor.detach() for tensor in tensors))
        ctx.pullback = pullback
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        anchor, *saved = ctx.saved_tensors
        d = len(wanted := ctx.needs_input_grad[3:])
        args = saved[:d], saved[d : 2 * d], *saved[2 * d :]
        grads = [ctx.pullback(grad, j, *args) if wanted[j] else None for j in range(d)]
        return _final(grad, anchor), None, None, *grads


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

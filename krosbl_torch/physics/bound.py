"""The Cramér-Rao bound for Saleh-Valenzuela channels whose angles are unknown."""

import math

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.physics.arrays import Arrays
from krosbl_torch.physics.link import Rays
from krosbl_torch.physics.projections import null_space


def cramer_rao(
    rays: Rays,
    arrays: Arrays,
    X: Tensor,
    Theta: Tensor,
    noise_var: Tensor,
    combiner: Tensor | None = None,
    direct: bool = False,
) -> Tensor:
    """Return the least NMSE (n,) of an unbiased estimator that knows only the number of paths.

    X: (n, M, K_P). Theta: (n, L, K_I). noise_var: (n,). It is 1 where the pilots do not
    determine the channel. combiner: (R, B), after the noise. `direct` adds an unknown direct path.
    """
    # The noise passes through the combiner too, so only its row space matters.
    rows = torch.eye(arrays.bs.size).to(X) if combiner is None else combiner.pinverse() @ combiner
    sensing = (null_space(Theta, -1) if direct else Theta).mT, X.mT, rows
    # One real parameter moves one axis's vector, so each Jacobian column is an outer product.
    # The parameters are each path's gain, as real and imaginary part, and its cosines.
    vectors, slopes = [], []
    for array, atom, gains in zip(arrays, arrays.responses(rays.cosines), rays.gains, strict=True):
        vectors.append(atom @ gains.unsqueeze(2))
        turns = [1j * at.unsqueeze(1) * atom * gains.unsqueeze(1) for at in array.indices(X).T]
        slopes.append(kron.unit(torch.cat([atom, 1j * atom, *turns], 2).mT).mT)
    jacobian = [
        torch.cat([m if k == j else v.expand(-1, -1, m.shape[2]) for k, m in enumerate(slopes)], 2)
        for j, v in enumerate(kron.unit(vector.mT).mT for vector in vectors)
    ]
    sensed = [S @ columns for S, columns in zip(sensing, jacobian, strict=True)]
    in_channel, in_pilots = (kron.khatri_rao_gram(columns).real for columns in (jacobian, sensed))

    # The axes share one complex scale, so some combinations of parameters change nothing.
    values, directions = torch.linalg.eigh(in_channel)
    moving = values > 1e-10 * values[:, -1:]
    whiten = directions * (moving / values.abs().clamp_min(1e-300).sqrt()).unsqueeze(1)
    # Both lists of eigenvalues ascend, so `moving` marks the same places in each.
    information = torch.linalg.eigvalsh(whiten.mT @ in_pilots @ whiten)
    error = noise_var / 2 * (moving / information.clamp_min(1e-300)).sum(1)
    determined = ((information > 1e-9 * information[:, -1:]) | ~moving).all(1)
    power = math.prod(kron.energy(vector) for vector in vectors)
    return torch.where(determined, error / power, 1).clamp_max(1)

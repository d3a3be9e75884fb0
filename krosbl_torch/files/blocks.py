"""Conversion of block-diagonal settings between block sizes.

A setting with blocks of G elements is stored as (L, G). Row l holds the G entries of Θ's row l that
lie in its diagonal block. A file may hold the smallest blocks, or full matrices with G = L.
"""

import numpy as np


def without_zero_blocks(Theta: np.ndarray) -> np.ndarray:
    """Return settings (..., L, G, K_I) as (..., L, G', K_I), for the smallest block size G' that
    holds all their nonzero entries.

    MATLAB's blkdiag gives full matrices, though only the elements of each group are connected.
    """
    L, G, _ = Theta.shape[-3:]
    rows, columns = np.nonzero(Theta.any((*range(Theta.ndim - 3), -1)))
    sizes = (size for size in range(1, G + 1) if G % size == 0)
    group = next(size for size in sizes if (rows % G // size == columns // size).all())
    if group == G:
        return Theta
    return np.ascontiguousarray(Theta[..., np.arange(L)[:, None], _columns(L, G, group), :])


def with_zero_blocks(setting: np.ndarray, G: int) -> np.ndarray:
    """Pad a setting (..., L, G') with zeros to (..., L, G), where G is a multiple of G'."""
    L, group = setting.shape[-2:]
    whole = np.zeros((*setting.shape[:-1], G), setting.dtype)
    whole[..., np.arange(L)[:, None], _columns(L, G, group)] = setting
    return whole


def look_like_matrices(patterns: np.ndarray) -> bool:
    """Tell whether patterns (K_I, rows, columns) consist of unitary blocks, as the settings of a
    lossless surface with connected elements do."""
    _, L, G = patterns.shape
    first = patterns[:2]  # To save time, only two settings are tested.
    if L % G or not (abs(first) < 2).all():
        return False
    blocks = first.reshape(-1, G, G)
    return np.allclose(blocks @ blocks.conj().swapaxes(1, 2), np.eye(G), atol=1e-3)


def _columns(L: int, G: int, group: int) -> np.ndarray:
    """Return, for each of the L rows, the column indices (L, group) of its diagonal block of size
    `group` within its diagonal block of size G.
    """
    return (np.arange(L) % G // group * group)[:, None] + np.arange(group)

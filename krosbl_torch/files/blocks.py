"""Conversion of block-diagonal settings between block sizes.

A setting with blocks of G elements is stored as (L, G). Row l holds the G entries of Θ's row l that
lie in its diagonal block. A file's blocks may be padded with zeros, up to G = L.
"""

import numpy as np

# A block U counts as unitary if U·Uᴴ is this close to I, which allows for rounded entries.
_UNITARY_TOLERANCE = 1e-3


def without_zero_blocks(Theta: np.ndarray) -> np.ndarray:
    """Return settings (..., L, G, K_I) as (..., L, G', K_I), for the smallest block size G' that
    holds all their nonzero entries.

    MATLAB's blkdiag gives full matrices, though only the elements of each group are connected.
    """
    L, G, _ = Theta.shape[-3:]
    # These are the entries of (L, G) that are nonzero in any setting of any observation.
    batch_axes = range(Theta.ndim - 3)
    rows, columns = np.nonzero(Theta.any((*batch_axes, -1)))
    divisors = (size for size in range(1, G + 1) if G % size == 0)
    # Row l is row l % G of its stored block. An entry lies in a smaller diagonal block if that row
    # and its column fall in the same run of `size` indices.
    group_size = next(size for size in divisors if (rows % G // size == columns // size).all())
    if group_size == G:
        return Theta
    return np.ascontiguousarray(Theta[..., np.arange(L)[:, None], _columns(L, G, group_size), :])


def with_zero_blocks(setting: np.ndarray, G: int) -> np.ndarray:
    """Pad a setting (..., L, G') with zeros to (..., L, G), where G is a multiple of G'."""
    L, group_size = setting.shape[-2:]
    padded = np.zeros((*setting.shape[:-1], G), setting.dtype)
    padded[..., np.arange(L)[:, None], _columns(L, G, group_size)] = setting
    return padded


def look_like_matrices(patterns: np.ndarray) -> bool:
    """Tell whether patterns (K_I, rows, columns) consist of unitary blocks, as the settings of a
    lossless surface with connected elements do.

    If so, they may be settings (L, G) that were misread, with L as rows and G as columns.
    """
    _, L, G = patterns.shape
    first = patterns[:2]  # To save time, only two settings are tested.
    # No entry of a unitary matrix exceeds 1. The looser bound of 2 rules out NaN, and entries whose
    # product would overflow.
    if L % G or not (abs(first) < 2).all():
        return False
    blocks = first.reshape(-1, G, G)
    return np.allclose(blocks @ blocks.conj().swapaxes(1, 2), np.eye(G), atol=_UNITARY_TOLERANCE)


def _columns(L: int, G: int, group_size: int) -> np.ndarray:
    """Return the columns (L, group_size) of a setting (L, G) that lie in the smaller diagonal
    blocks of `group_size` elements.
    """
    first_columns = np.arange(L) % G // group_size * group_size
    return first_columns[:, None] + np.arange(group_size)

"""The matrix Θ (L, L) of a surface whose L elements are wired in groups or are mutually coupled.

The loads Φ (L, L) are the reflection coefficients of the tunable circuits behind the elements. They
are what the caller sets, and passes as Theta. Θ is what the surface then does to the incident wave.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.batch import as_tensor, chunk_size, require_finite
from krosbl_torch.core.errors import KroSBLError, require, require_memory

# The caller's argument `theta_as` has this value if each setting is given as blocks (L, G).
MATRICES = "matrices"
# A setting counts as singular if the norm of Θ exceeds this empirical multiple of the norm of Φ.
_MAX_NORM_RATIO = 1e5


@dataclass(frozen=True, eq=False)
class Wiring:
    """How the loads Φ of a setting give its matrix Θ.

    Φ is diagonal, or has G×G blocks on a beyond-diagonal surface. Without coupling Θ = Φ.
    With the scattering matrix S between the elements, Θ = (I − Φ·S)⁻¹·Φ, which is a full matrix.
    """

    # This is G if a setting is given as blocks (L, G), and None if it is given as (L,).
    group_size: int | None = None
    coupling: Tensor | None = None  # S (L, L): the elements' scattering parameters

    @property
    def is_diagonal(self) -> bool:
        """Whether Θ is diagonal, so that Y is linear in the cascaded channel."""
        return self.coupling is None and self.group_size in (None, 1)

    def entries(self, loads: Tensor) -> Tensor:
        """Return the entries (..., L·G', K) of K matrices Θ, for loads (..., L, [G,] K).

        G' is the size of Θ's blocks: G, or L with coupling. Entry [l·G' + g, k] is the one in row l
        of Θ_k, and in column g of that row's block. The loads' axes (L, G) are read the same way.
        """
        if self.coupling is None:
            return loads if self.group_size is None else loads.flatten(-3, -2)
        blocks = loads.unsqueeze(-2) if self.group_size is None else loads
        *batch, L, G, K = blocks.shape
        dtype = torch.promote_types(blocks.dtype, self.coupling.dtype)
        count = math.prod(batch) * K
        # Allow four L×L matrices for each setting, here and in the size of a chunk.
        require_memory(
            4 * dtype.itemsize * count * L * L,
            f"{count} coupled settings of {L} elements",
            "split the batch, or give all its members the same Theta",
        )
        setting_blocks = blocks.movedim(-1, -3).reshape(count, L // G, G, G).to(dtype)
        S = self.coupling.to(setting_blocks)
        settings_per_chunk = chunk_size(4 * dtype.itemsize * L * L, setting_blocks.device)
        matrices = torch.cat(
            [_coupled(chunk, S) for chunk in setting_blocks.split(settings_per_chunk)]
        )
        _require_regular(matrices.detach(), setting_blocks.detach(), K)
        return matrices.reshape(*batch, K, L * L).mT


def check_coupling(S: Any, L: int, device: torch.device) -> Tensor:
    """Return a caller's scattering parameters as a complex matrix (L, L)."""
    S = as_tensor("mutual_coupling", S, device)
    require(
        S.shape == (L, L),
        f"mutual_coupling must be one scattering matrix (L, L) with L = {L}, but has shape "
        f"{tuple(S.shape)}",
    )
    require_finite("mutual_coupling", S, 2)
    return S.to(device, torch.promote_types(S.dtype, torch.complex64))


def _coupled(blocks: Tensor, S: Tensor) -> Tensor:
    """Return (I − Φ·S)⁻¹·Φ (m, L, L) for m settings, given the blocks (m, L/G, G, G) of Φ."""
    eye = torch.eye(len(S), dtype=S.dtype, device=S.device)
    # These are Φ and Φ·S as full matrices.
    loads, loads_times_S = (
        torch.einsum("mbij,bjl->mbil", blocks, matrix.unflatten(0, blocks.shape[1:3])).flatten(1, 2)
        for matrix in (eye, S)
    )
    return torch.linalg.solve_ex(eye - loads_times_S, loads).result


def _require_regular(matrices: Tensor, loads: Tensor, K: int) -> None:
    """Refuse settings whose Θ (m, L, L) is not finite, or is far larger than their loads (m, …).

    m counts the settings of all observations, with K consecutive ones for each observation.
    """
    is_regular = kron.energy(matrices) <= _MAX_NORM_RATIO**2 * kron.energy(loads)
    if not is_regular.all():
        setting = int((~is_regular).nonzero()[0]) % K
        raise KroSBLError(
            f"mutual_coupling makes setting {setting} (counted from 0) singular, since "
            "I − diag(θ)·S has no inverse there. Check that it holds scattering parameters, and "
            "not impedances"
        )

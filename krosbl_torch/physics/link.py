"""The uplink Y_k = H_bs diag(θ_k) H_ms X + noise, its cascaded channel, and simulated true values.

The cascaded channel (M·B, L) is the Khatri-Rao product H_msᵀ ⊙ H_bs, whose entry [m·B + b, l] is
H_bs[b, l]·H_ms[l, m].
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.errors import require, require_count
from krosbl_torch.core.trees import Extras
from krosbl_torch.physics.settings import settings_of


class _Simulation(NamedTuple):
    Y: Tensor  # (n, K_I, B, K_P), with a combiner's R outputs in place of B
    X: Tensor  # (n, M, K_P), or (n, K_I, M, K_P) with pilots for each setting
    Theta: Tensor  # (n, L, K_I), or (n, L, G, K_I) if the elements are wired in groups of G
    noise_var: Tensor  # (n,)
    cascaded: Tensor  # (n, M·B, L): the true channel; a moving user's is that of the last frame


class Simulation(Extras, _Simulation):  # type: ignore[misc]
    """A batch of simulated channels, and the signal that was received over them.

    It unpacks to Y, X, Theta, noise_var and cascaded. The names in `extras` are further
    attributes, which the mixin `Extras` keeps out of the tuple. Each is None if it is not
    simulated. With groups of elements or mutual coupling, `cascaded` is still H_msᵀ ⊙ H_bs, but
    `links` is needed to compute Y.

    For a moving user, the settings are divided into frames. The channel is constant within a frame,
    and changes from one frame to the next.
    """

    extras = ("direct", "frequencies", "combiner", "times", "links", "surface", "_walk")
    direct: Tensor | None  # (n, B, M)
    frequencies: Tensor | None  # (F,) in Hz: Y, cascaded and direct then have F after n
    combiner: Tensor | None  # (R, B), or (K_I, R, B) with one for each setting
    times: Tensor | None  # (K_I,): for a moving user, each setting's frame, counted from 0
    links: "Links"  # the true H_bs (n, [F,] B, L) and H_ms (n, [F,] L, M), at the latest time
    # The keyword arguments of `estimate_channel` that describe the arrays, the wiring, any schedule
    # and a known H_bs. Examples are `irs_shape`, `theta_as` and `x_as`.
    surface: dict[str, Any]
    _walk: tuple[Tensor, Tensor]  # with times: H_bs (n, B, L) and H_ms (n, frames, L, M)

    def cascaded_at(self, frame: int) -> Tensor:
        """Return a moving user's true channel in one frame, in the shape of `cascaded`."""
        require(self.times is not None, "cascaded_at needs a simulation with frames")
        H_bs, H_ms = self._walk
        require_count("frame", frame, 0, H_ms.shape[1] - 1)
        return cascade(H_bs, H_ms[:, frame])


class Links(NamedTuple):
    """The two links through the surface. Over a band, each has an axis of F subcarriers too.

    Measurements determine them only up to a complex factor c, since c·H_bs and H_ms/c give the same
    Y. On a diagonal surface, each element has such a factor of its own.
    """

    H_bs: Any  # (..., B, L)
    H_ms: Any  # (..., L, M)

    def under(self, entries: Tensor) -> Tensor:
        """Return H_bs·Θ_k·H_ms (..., K, B, M) for K settings.

        `entries` (..., L·G, K) holds their blocks of size G. Entry [l·G + g, k] is the one in row l
        of Θ_k, and in column g of that row's block.
        """
        settings = settings_of(entries.mT.to(self.H_bs.dtype), self.H_bs.shape[-1])
        # `settings.channel` gives the products H_bs·Θ_k·H_ms with the axes (..., M, B, K).
        return settings.channel(self.H_bs, self.H_ms.mT).transpose(-1, -3)


class Rays(NamedTuple):
    """The true paths of a cascaded channel that has rank one as a tensor (L, M, B).

    That tensor is the outer product of one vector for each array j of the IRS, MS and BS. The
    vector is the sum of the array's responses to Pj directions, times their gains. The MS's
    response is conjugated. Dj is the array's number of dimensions. At the IRS, a path's cosines are
    those of its arrival minus those of its departure.
    """

    cosines: Sequence[Tensor]  # (n, Pj, Dj) each: direction cosines
    gains: Sequence[Tensor]  # (n, Pj) each


def cascade(H_bs: Tensor, H_ms: Tensor) -> Tensor:
    """Return H_msᵀ ⊙ H_bs, (..., M·B, L), for H_bs (..., B, L) and H_ms (..., L, M)."""
    return kron.khatri_rao([H_ms.mT, H_bs])


def split(cascaded: Tensor, bs_antennas: int) -> Links:
    """Factor a cascaded channel (..., M·B, L) into two links, whose `cascade` approximates it.

    Each column of H_bs is that element's channel from the user's strongest antenna, at unit norm.
    H_ms follows by least squares. The result is exact if each element's (M, B) matrix has rank one.
    """
    channel = cascaded.unflatten(-2, (-1, bs_antennas))  # (..., M, B, L)
    # (..., M, L): the sum over the station's antennas of |Re| + |Im|, which cannot underflow.
    magnitudes = torch.view_as_real(channel.detach().resolve_conj()).abs().sum(-3).sum(-1)
    strongest = channel.take_along_dim(magnitudes.argmax(-2)[..., None, None, :], -3).squeeze(-3)
    H_bs = kron.normalised(strongest.mT, 1)[0].mT
    H_ms = (channel * H_bs.conj().unsqueeze(-3)).sum(-2).mT
    return Links(H_bs, H_ms)


def cascade_factored(core: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Return the cascaded channel (n, M·B, L) of a Tucker decomposition.

    As a tensor [l, m, b], the channel is `core` (n, N1, N2, N3) with each axis multiplied by its
    matrix. The matrices are (n, L, N1), (n, M, N2) and (n, B, N3), and their batch axis may have
    the size 1. With a fourth axis N4 and a fourth matrix (n, F, N4), the result is (n, F, M·B, L).
    """
    irs, ms, bs, *band = matrices  # `band` holds the subcarriers' matrix, if there is one.
    if band:
        core = (band[0] @ core.flatten(1, 3).mT).unflatten(2, core.shape[1:4])
        irs, ms, bs = (matrix.unsqueeze(1) for matrix in (irs, ms, bs))
    # The surface's axis is the long one, so it is expanded last.
    at_antennas = ms.unsqueeze(-3) @ core @ bs.mT.unsqueeze(-3)
    return at_antennas.flatten(-2).mT @ irs.mT


def end_to_end(cascaded: Tensor, Theta: Tensor, bs_antennas: int) -> Tensor:
    """Return H_bs diag(θ_k) H_ms, (..., K, B, M), for cascaded (..., M·B, L), Theta (..., L, K)."""
    return (cascaded @ Theta).unflatten(-2, (-1, bs_antennas)).transpose(-1, -3)


def receive(H_bs: Tensor, H_ms: Tensor, X: Tensor, Theta: Tensor) -> Tensor:
    """Return the noiseless Y (..., K_I, B, K_P) for X (..., M, K_P) and Theta (..., L, K_I)."""
    reflected = kron.khatri_rao([Theta.mT, (H_ms @ X).mT])
    return (reflected @ H_bs.mT).unflatten(-2, (Theta.shape[-1], -1)).mT


def mean_power(tensor: Tensor) -> Tensor:
    """Return the mean power of the entries of each observation (n, …), as (n, 1, …, 1)."""
    return (kron.energy(tensor) / tensor.shape[1:].numel()).view(-1, *[1] * (tensor.ndim - 1))

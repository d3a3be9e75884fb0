"""The two links' own paths. Each from the MS meets each to the BS, so P + Q make P·Q pairs.

This ties down far more of a rich channel than a free list can: a weak pair is known once its two
paths have been seen in strong pairs. Each path has a gain, a direction at the surface and a
direction at its end of the link. Lists of two hold the MS's link and then the BS's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.estimators.paths.fit import UNIFORM, descend, path_price, solve
from krosbl_torch.estimators.paths.greedy import strongest
from krosbl_torch.estimators.paths.scene import Axis, Scene

MAX_PATHS = 20  # in each link


class Links(NamedTuple):
    paths: Sequence[Tensor]  # (P, 2 + D) each: the gain's real and imaginary part, the direction
    residual: Tensor  # (K_I, K_P, B)
    misfit: Tensor
    cost: Tensor
    curvature: Tensor  # over all entries of `paths`, flattened
    slope: Tensor
    level: Tensor

    @property
    def point(self) -> Tensor:
        return torch.cat([paths.flatten() for paths in self.paths])

    @property
    def precision(self) -> Tensor:
        precision = 2 * self.curvature / self.level
        precision.diagonal().add_(UNIFORM)
        return precision


def grow_links(scene: Scene, seed: Tensor) -> Links:
    """Add paths to either link in turn, from one strong pair with direction (1, D)."""
    at_irs, at_ms, at_bs = (seed[:, span] for span in scene.spans)
    root = solve(scene, seed, scene.resolution).gains.sqrt()
    links = _refine(scene, [_pack(root, at_irs, at_ms), _pack(root, 0 * at_irs, at_bs)], rough=True)
    for _ in range(2 * MAX_PATHS):
        offers = [_offer(scene, links, side) for side in (0, 1)]
        best = max(power for _, power in offers)
        # A path that belongs to the other link also shows in this one, but more weakly.
        least = max(0.6 * scene.threshold * float(links.level), best / 1.5)
        if best < least:
            break
        longer = [
            torch.cat([old, new]) if power >= least else old
            for old, (new, power) in zip(links.paths, offers, strict=True)
        ]
        trial = _refine(scene, longer, rough=True)
        if links.misfit - trial.misfit < scene.threshold * trial.level:
            break
        links = _drop(scene, trial)
    return _drop(scene, _refine(scene, links.paths, rough=False))


def link_matrices(scene: Scene, paths: Sequence[Tensor]) -> list[Tensor]:
    """Return H_ms (L, M) and H_bsᵀ (L, B)."""
    irs, *ends = scene.axes
    parts = [unpack(scene, link) for link in paths]
    return [
        (irs.response(at_irs) * gains) @ end.response(at_end).T
        for end, (gains, at_irs, at_end) in zip(ends, parts, strict=True)
    ]


def unpack(scene: Scene, paths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return one link's gains (P,), and its directions (P, D) at the surface and at its end."""
    split = 2 + scene.axes[0].dims
    return torch.complex(paths[:, 0], paths[:, 1]), paths[:, 2:split], paths[:, split:]


def parameters(paths: Sequence[Tensor]) -> float:
    """Count complex degrees of freedom. The links share a scale and a direction at the surface."""
    return sum(link.numel() for link in paths) / 2 - 1.5


def occam(links: Links) -> float:
    """Return the log evidence that the parameters cost, with priors as in `fit.occam`."""
    spreads = [
        torch.cat(
            [kron.norm(p[:, :2]).expand(-1, 2) / 2**0.5, torch.full_like(p[:, 2:], UNIFORM**-0.5)],
            1,
        ).flatten()
        for p in links.paths
    ]
    spread = torch.cat(spreads)
    relative = 2 * links.curvature / links.level * torch.outer(spread, spread)
    relative.diagonal().add_(1)
    return float(relative.slogdet().logabsdet) / 2 + sum(path_price(len(p)) for p in links.paths)


def expected_error(scene: Scene, links: Links) -> float:
    """Return the squared error that noise leaves in the channel."""
    in_channel = _gram(_jacobian(scene, links.paths, sensed=False))
    return max(float(torch.linalg.solve_ex(links.precision, in_channel).result.trace()), 0.0)


def _pack(gain: Tensor, *directions: Tensor) -> Tensor:
    return torch.cat([torch.view_as_real(gain.view(1)), *directions], 1)


def _refine(scene: Scene, paths: Sequence[Tensor], rough: bool) -> Links:
    def evaluate(point: Tensor) -> Links:
        pieces = point.split([link.numel() for link in paths])
        return _evaluate(
            scene, [piece.view_as(link) for piece, link in zip(pieces, paths, strict=True)]
        )

    start = _evaluate(scene, paths)
    return descend(scene, start, evaluate, rough=rough, rounds=4 if rough else 15)


def _evaluate(scene: Scene, paths: Sequence[Tensor]) -> Links:
    (irs, ms, bs), (H_ms, H_bs) = scene.axes, link_matrices(scene, paths)
    heard = (H_ms @ ms.sensing.T).unsqueeze(2) * (H_bs @ bs.sensing.T).unsqueeze(1)
    residual = scene.y - (irs.sensing @ heard.flatten(1)).view_as(scene.y)
    jacobian = _jacobian(scene, paths, sensed=True)
    slopes = [
        (wide.conj() * (r @ narrow.conj())).sum((0, 1))
        for (wide, narrow), r in zip(jacobian, (residual.mT, residual), strict=True)
    ]
    misfit = kron.energy(residual[None])[0]
    level = scene.level(misfit, parameters(paths))
    return Links(paths, residual, misfit, misfit, _gram(jacobian), torch.cat(slopes).real, level)


def _jacobian(scene: Scene, paths: Sequence[Tensor], sensed: bool) -> list[tuple[Tensor, Tensor]]:
    """Return, for each link, the derivatives of the pilots or, if not `sensed`, of the channel.

    Column c is wide[:, :, c] ⊗ narrow[:, c], with wide (the surface's axis, the other link's
    end, C) and narrow (this link's end, C).
    """
    irs, *ends = scene.axes
    gains, surface, own = [], [], []
    for end, link in zip(ends, paths, strict=True):
        gain, at_irs, at_end = unpack(scene, link)
        gains.append(gain)
        surface.append(_with_slopes(irs, at_irs))
        own.append(end.sensed(at_end).mT if sensed else _with_slopes(end, at_end))

    jacobian = []
    for side, end in enumerate(ends):
        other = (surface[1 - side][..., 0] * gains[1 - side]) @ own[1 - side][..., 0].T
        wide = other[:, :, None, None] * surface[side].unsqueeze(1)
        if sensed:
            wide = (irs.sensing @ wide.flatten(1)).view(-1, *wide.shape[1:])
        # A path's columns: its gain's two parts, its direction at the surface, that at its end.
        wide_slopes = [0, 0, *range(1, 1 + irs.dims), *[0] * end.dims]
        narrow_slopes = [0, 0, *[0] * irs.dims, *range(1, 1 + end.dims)]
        scale = gains[side].unsqueeze(1).repeat(1, len(wide_slopes))
        scale[:, :2] = scale.new_tensor([1, 1j])
        narrow = own[side][..., narrow_slopes] * scale
        jacobian.append((wide[..., wide_slopes].flatten(2), narrow.flatten(1)))
    return jacobian


def _with_slopes(axis: Axis, steps: Tensor) -> Tensor:
    """Return the responses to directions (P, D), and their derivatives: (Q, P, 1 + D)."""
    return axis.slopes.T.unsqueeze(1) * axis.response(steps).unsqueeze(2)


def _gram(jacobian: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """Return Re JᴴJ."""
    ms, bs = (kron.khatri_rao_gram([wide.flatten(0, 1), narrow]) for wide, narrow in jacobian)
    (wide_ms, narrow_ms), (wide_bs, narrow_bs) = jacobian
    across = ((wide_ms.mH @ narrow_bs) * (narrow_ms.mH @ wide_bs)).sum(0)
    return torch.cat([torch.cat([ms, across], 1), torch.cat([across.mH, bs], 1)]).real


def _offer(scene: Scene, links: Links, side: int) -> tuple[Tensor, float]:
    """Return the best new path (1, 2 + D) for one link, and the power that it explains."""
    irs, own, other = scene.axes[0], scene.axes[1 + side], scene.axes[2 - side]
    gains, at_irs, at_end = unpack(scene, links.paths[1 - side])
    # The other link's end shows only as many dimensions as that link has paths.
    span, within = torch.linalg.qr(other.sensing @ other.response(at_end))
    known = (within * gains) @ irs.response(at_irs).T
    residual = (span.mH @ (links.residual if side else links.residual.mT)).flatten(0, 1)
    given = Scene(
        residual,
        [Axis(irs.array, kron.khatri_rao([irs.sensing, known])), own],
        None,
        scene.resolution,
    )
    direction, power = strongest(given, given.y)
    u, v = (
        axis.sensing @ response
        for axis, response in zip(given.axes, given.responses(direction), strict=True)
    )
    gain = kron.divide(u.mH @ given.y @ v.conj(), kron.abs2(u).sum() * kron.abs2(v).sum())
    return _pack(gain, direction), power * (len(links.paths[side]) < MAX_PATHS)


def _drop(scene: Scene, links: Links) -> Links:
    """Remove paths while the others can take over their work for less than the threshold."""
    while doubts := [doubt for side in (0, 1) for doubt in _doubts(scene, links, side)]:
        _, side, path = min(doubts)
        paths = list(links.paths)
        paths[side] = torch.cat([paths[side][:path], paths[side][path + 1 :]])
        trial = _refine(scene, paths, rough=True)
        if trial.misfit - links.misfit > scene.threshold * links.level:
            break
        links = trial
    return links


def _doubts(scene: Scene, links: Links, side: int) -> list[tuple[float, int, int]]:
    """List one link's paths whose gain may be zero, as (relative size, side, path)."""
    link, other = links.paths[side], links.paths[1 - side]
    if len(link) == 1:
        return []
    own_start, other_start = (other.numel(), 0) if side else (0, link.numel())
    # The links share a scale, which holding the other link's strongest gain fixes.
    held = other_start + other.shape[1] * int(kron.norm(other[:, :2]).argmax())
    precision = links.precision
    precision.diagonal()[held : held + 2] *= 1e8
    covariance = torch.linalg.inv_ex(precision).inverse
    at = own_start + torch.arange(link.numel(), device=link.device).view_as(link)[:, :2]
    blocks, gains = covariance[at.unsqueeze(2), at.unsqueeze(1)], link[:, :2]
    wald = (gains * torch.linalg.solve_ex(blocks, gains).result).sum(1) / 2
    sizes = (kron.norm(gains) / kron.norm(gains).max()).flatten().tolist()
    return [(size, side, p) for p, size in enumerate(sizes) if wald[p] < scene.threshold / 2]

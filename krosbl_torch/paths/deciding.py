"""What the path methods decide from the data: a direct path, and curved wavefronts.

Each is left out unless the pilots plainly hold it, and tested for in what that fit leaves. Only
the channels that fail a test are fitted again.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.channel import projections
from krosbl_torch.measurement import direct
from krosbl_torch.measurement.pilots import Pilots, shared
from krosbl_torch.paths import fits, stacks
from krosbl_torch.paths.conversion import Units, estimate_of, sounding_of
from krosbl_torch.paths.curvature import may_be_curved
from krosbl_torch.paths.direct import completed
from krosbl_torch.paths.links import Links
from krosbl_torch.paths.noise import noise_bound
from krosbl_torch.paths.solvers import Solver
from krosbl_torch.paths.sounding import Sounding
from krosbl_torch.result import ChannelEstimate, join, map_values
from krosbl_torch.sbl.modes import full_precision

_CURVED_LEAD = 5.0  # the log evidence that curved fronts must earn
_LOST = 0.03  # a forecast past which curved fronts have not proved themselves
_SAMPLE = 48  # users of a crowd, on whom curved fronts are tried first

# An estimate, and where (n,) its residual holds a direct path.
_Found = tuple[ChannelEstimate, Tensor]
_Begun = tuple[Sounding, Units, Links | None]


@full_precision
def decided(
    pilots: Pilots, solver: Solver, dtype: torch.dtype | None = None, carrier: float | None = None
) -> ChannelEstimate:
    """Estimate in `dtype`, if that is given, and settle what the pilots leave open."""
    attempt = _Attempt(solver, pilots.Y.dtype, carrier)
    pilots = pilots.to(dtype or pilots.Y.dtype)
    decides = pilots.direct is None and pilots.Theta.shape[2] > 1
    told = torch.full((len(pilots),), bool(pilots.direct), device=pilots.Y.device)
    centred = direct.plainly_direct(pilots) if decides else told
    estimate, left = attempt(pilots, centred)
    # One user's lost setting is not worth a second fit of its whole group.
    wrong = left & ~centred if pilots.users > 1 else left != centred
    if decides and len(rows := _whole_groups(wrong, pilots.users).nonzero().flatten()):
        other = (centred ^ wrong)[rows]
        again = attempt(pilots[rows], other)
        confirmed = _whole_groups(wrong[rows] & (again[1] == other), pilots.users)
        again = map_values(lambda tensor: tensor[confirmed], again)
        everyone = torch.arange(len(pilots), device=rows.device)
        estimate, left = _merged([(everyone, (estimate, left)), (rows[confirmed], again)])
        centred = centred.index_copy(0, rows[confirmed], other[confirmed])
    present = centred & left if decides else told
    found = estimate.direct * present.view(-1, *[1] * (estimate.direct.ndim - 1))
    return replace(estimate, direct=completed(pilots, found) if present.any() else found)


@dataclass(frozen=True)
class _Attempt:
    solver: Solver
    given: torch.dtype
    carrier: float | None

    def __call__(self, pilots: Pilots, centred: Tensor) -> _Found:
        """Fit with the mean over settings removed where `centred` (n,) says."""
        begun = sounding, _, links = self._begin(pilots, centred, bool(pilots.near_field))
        if pilots.near_field is not None or links is None:
            return self._finish(pilots, centred, begun)
        groups = torch.arange(len(pilots), device=centred.device).view(-1, pilots.users)
        suspects = may_be_curved(sounding, links).nonzero().flatten()
        if len(suspects) and pilots.users > 2 * _SAMPLE:
            suspects = suspects[self._curves_pay(pilots, centred, groups[suspects])]
        if not len(suspects):
            return self._finish(pilots, centred, begun)

        rows = groups[suspects].flatten()
        bent = self._begin(pilots[rows], centred[rows], curved=True)
        wins = self._evidence(bent) > self._evidence(stacks.take(begun, suspects)) + _CURVED_LEAD
        if not wins.any():
            return self._finish(pilots, centred, begun)

        rows, winners = (
            groups[suspects[wins]].flatten(),
            stacks.take(bent, wins.nonzero().flatten()),
        )
        curved = self._finish(pilots[rows], centred[rows], winners)
        # Where both first passes were lost, their evidence says nothing: the plane fit may recover.
        forecasts = pilots.Y.real.new_full((len(pilots),), math.inf)
        forecasts[rows] = curved[0].predicted_nmse.to(forecasts)
        doubted = (forecasts[groups].median(1).values > _LOST).nonzero().flatten()
        if not len(others := groups[doubted].flatten()):
            return curved
        plane = self._finish(pilots[others], centred[others], stacks.take(begun, doubted))
        clearer = 2 * plane[0].predicted_nmse <= forecasts[others]
        kept = (clearer.view(-1, pilots.users).double().mean(1) > 0.5).repeat_interleave(
            pilots.users
        )
        return _merged([(rows, curved), (others[kept], map_values(lambda t: t[kept], plane))])

    def _curves_pay(self, pilots: Pilots, centred: Tensor, groups: Tensor) -> Tensor:
        """Return where (m,) curved fronts earn evidence on a sample of each crowd (m, users)."""
        rows = groups[:, :: pilots.users // _SAMPLE][:, :_SAMPLE].flatten()
        sample = replace(pilots[rows], users=_SAMPLE)
        plane, bent = (
            self._evidence(self._begin(sample, centred[rows], curved)) for curved in (False, True)
        )
        return bent > plane + _CURVED_LEAD

    def _begin(self, pilots: Pilots, centred: Tensor, curved: bool) -> _Begun:
        sounding, units = sounding_of(pilots, centred, curved, self.given, self.carrier)
        return sounding, units, self.solver.first_pass(sounding)

    @torch.no_grad()
    def _evidence(self, begun: _Begun) -> Tensor:
        sounding, _, links = begun
        assert links is not None
        return fits.evidence_of_links(sounding, links, self.solver.sides).flatten(1).sum(1)

    def _finish(self, pilots: Pilots, centred: Tensor, begun: _Begun) -> _Found:
        sounding, units, links = begun
        noise_var = sounding.noise_var.detach()
        if pilots.noise_var is None:
            noise_var = noise_var.maximum(noise_bound(sounding))
        fit = self.solver.finish(sounding, noise_var, links)
        estimate = estimate_of(pilots, sounding, units, fit, noise_var, self.carrier)
        X, Theta = shared(pilots.X), shared(pilots.Theta)
        mean = projections.direct_path(pilots.Y, X, Theta, estimate.cascaded, pilots.combiner)

        misfit = sounding.misfit(fit.residual).maximum(sounding.samples * sounding.noise_var)
        # A mixture of settings that was left out is predicted only as well as the channel is known.
        nmse = kron.divide(estimate.predicted_nmse, 1 - estimate.predicted_nmse).double()
        unknown = centred * nmse * sounding.misfit(sounding.y - fit.residual).flatten()
        misfit = (misfit.flatten() + unknown) * units.y.flatten().square()
        return replace(estimate, direct=mean), direct.left_over(pilots, mean, centred, misfit)


def _merged(parts: Sequence[tuple[Tensor, _Found]]) -> _Found:
    """Put results for some rows (m,) each in the rows' order. Later parts replace earlier ones."""
    parts = [part for part in parts if len(part[0])]
    if len(parts) == 1:
        return parts[0][1]
    rows = torch.cat([rows for rows, _ in parts])
    order = torch.arange(len(rows), device=rows.device)
    places = rows.new_zeros(int(rows.max()) + 1).scatter_reduce(0, rows, order, "amax")
    estimate = join([found[0] for _, found in parts], len(rows))
    left = torch.cat([found[1] for _, found in parts])
    return map_values(lambda tensor: tensor[places], (estimate, left))


def _whole_groups(members: Tensor, users: int) -> Tensor:
    """Spread a mark (n,) on any user to the whole group."""
    return members.view(-1, users).any(1).repeat_interleave(users)

"""The one measurement that every method is given: the received pilots, and their linear operator.

Y[f, k] = W_k · (H_direct + H_bs Θ_k H_ms) · X_k + noise, on subcarrier f under setting k.

Unless there is a `Schedule`, all settings have the same combiner W and the same pilots X.

Θ_k is block-diagonal, with blocks of G elements. On an ordinary surface G = 1, and the pilots are
linear in the cascaded channel. Otherwise only the two links describe the channel.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.errors import require, require_memory
from krosbl_torch.physics import link, projections
from krosbl_torch.physics.arrays import Arrays, argument, phasor
from krosbl_torch.physics.bases import AnyBasis, Bases, DelayBasis, Grid
from krosbl_torch.physics.link import Links
from krosbl_torch.physics.schedule import Schedule
from krosbl_torch.physics.settings import USER, Settings, settings_of
from krosbl_torch.physics.wiring import Wiring

_SHAREABLE = ("X", "Theta", "weights", "times", "sent", "mixing", "station")
_KNOWN_BEAMS = 4  # The layers use so many times as many eigenbeams of a link that is known.
_SKETCH = 16  # rows of a `sketch` for each setting
_UNSEEN = 32  # the least number of unseen settings under which channels are compared


class DriftCost(NamedTuple):
    """What the search for a drifting radio's gains has cost pilots from which they were removed."""

    unknowns: Tensor  # (n,): the complex degrees of freedom that the gains took from each setting
    error: Tensor  # (n,): the gains' expected squared error, as a share of the pilots' energy
    settings: Tensor  # (n,): the number of settings that were kept
    Theta: Tensor  # (n, L, K_I): the settings as they were sent
    coherent: bool  # False if the radio recorded no phase at all


class Options(NamedTuple):
    """What the caller says of the link. None leaves the question to a method that can decide."""

    direct: bool | None = None
    near_field: bool | None = None
    drift: str | None = None  # "phase", "gain", or "phaseless" where Y holds only amplitudes
    cosines: Sequence[Tensor] | None = None  # (n, Pj, Dj) each: the true angles, for the oracle
    carried: Any = None  # a tracker's `Task` before its fit, and what it has `Learned` after it
    start: Any = None  # the `ChannelEstimate` that a candidate of `auto` goes on from
    looks_coded: bool = False  # Theta looks like a code, and the caller has not said what it holds
    site_error: float = 0.0  # the NMSE that a site's own errors add to any estimate
    drift_cost: DriftCost | None = None
    station_start: Any = None  # a batched tree: where `models/paths/start.py` found the station
    most_noise: Tensor | None = None  # (n,): the bound on the noise variance from `despreading.py`


@dataclass(frozen=True)
class Measurement:
    """A flat batch of n observations. A batch axis written n' has size 1 if all members share it.

    Projections replace the K_I settings that were `sent` by K linear combinations of them:
    Theta = sent · mixingᵀ, and Y likewise. `mixing` is large, so both are None until `unmixed` is
    called, as a projection does where the settings have times.
    """

    Y: Tensor  # (n, F, K, R, K_P), with F = 1 outside a band and R = B without a combiner
    X: Tensor  # (n', M, K_P)
    Theta: Tensor  # (n', L·G, K): entry [l·G + g, k] is Θ_k[l, G·(l // G) + g]
    noise_var: Tensor | None  # (n,)
    arrays: Arrays
    combiner: Tensor | None = None  # W (R, B), whitened like Y. See `noise_scale` for its rows
    frequencies: Tensor | None = None  # (F,) in Hz, in double precision
    users: int = 1  # so many consecutive members share H_bs
    weights: Tensor | None = None  # (n', K): inverse noise variances; Y is zero where they are
    options: Options = Options()  # noqa: RUF009
    times: Tensor | None = None  # (n', K_I) in double precision: when each setting was sent
    sent: Tensor | None = None  # (n', L, K_I)
    mixing: Tensor | None = None  # (n', K, K_I)
    wiring: Wiring = Wiring()  # noqa: RUF009  # how the caller's settings gave Theta
    station: Tensor | None = None  # (n', F or 1, B, L): H_bs, if the caller knows it
    # With the batch axis n'. X is then the identity, and `combiner` is None.
    schedule: Schedule | None = None
    # (): `noise_var` over the caller's, if the caller gave `noise_cov`. The combiners' rows then
    # have unit mean energy. If this is None, they are orthonormal.
    noise_scale: Tensor | None = None

    def __len__(self) -> int:
        return len(self.Y)

    def __getitem__(self, rows: slice | Tensor) -> Self:
        if isinstance(rows, slice) and range(len(self))[rows] == range(len(self)):
            return self
        if isinstance(rows, Tensor) and rows.dtype == torch.bool:
            rows = rows.nonzero().flatten()
            if len(rows) == len(self):
                return self
        own = {n: t[rows] for n, t in self._tensors().items() if n in _SHAREABLE and len(t) != 1}
        Y, noise_var, options = trees.take((self.Y, self.noise_var, self.options), rows)
        schedule = trees.each(lambda each: each if len(each) == 1 else each[rows], self.schedule)
        return replace(self, Y=Y, noise_var=noise_var, options=options, schedule=schedule, **own)

    def assuming(self, **options: Any) -> Self:
        return replace(self, options=self.options._replace(**options))

    def to(self, dtype: torch.dtype) -> Self:
        """Return the measurement in this complex precision."""
        real = ("noise_var", "frequencies", "weights", "times", "noise_scale")
        fields = {name: value for name, value in self._fields().items() if name not in real}
        return self._with_each(lambda tensor: tensor.to(dtype), fields)

    def detached(self, device: torch.device | str) -> Self:
        return self._with_each(lambda tensor: tensor.detach().to(device), self._fields())

    @property
    def inputs(self) -> list[Tensor]:
        """The tensors through which a gradient could pass."""
        return [*self._tensors().values(), *(self.schedule or ())[:2]]

    @property
    def channel_shape(self) -> tuple[int, int, int]:
        """The shape (F, M·B, L) of one cascaded channel."""
        L, M, B = (array.size for array in self.arrays)
        return self.Y.shape[1], M * B, L

    @property
    def group(self) -> int:
        """The size G of the settings' blocks."""
        return self.Theta.shape[1] // self.arrays.irs.size

    @property
    def settings(self) -> Settings:
        """The settings as an operator on links (n, F, E, L)."""
        return settings_of(self.Theta.mT.unsqueeze(1), self.arrays.irs.size)

    @property
    def sketch(self) -> Tensor:
        """Theta (n', rows, K), or for large blocks a few random combinations of each block's row.

        Those have the rank of Theta and about its Gram matrix, which is all that tests of the
        settings need.
        """
        (_, _, K), L, G = self.Theta.shape, self.arrays.irs.size, self.group
        if (count := math.ceil(_SKETCH * K / L)) >= G:
            return self.Theta
        turns = torch.rand(count, G, generator=torch.Generator().manual_seed(0))
        mixing = phasor(2 * math.pi * turns).to(self.Theta) / math.sqrt(count)
        return (mixing @ self.Theta.unflatten(1, (L, G))).flatten(1, 2)

    @property
    def model_arguments(self) -> list[str]:
        """The caller's arguments that make this link differ from three lattices, diagonal settings,
        two unknown links and fixed pilots and combiner. Some methods and some other arguments
        cannot take them."""
        arrays = zip(Arrays._fields, self.arrays, strict=True)
        given = [argument(name, array) for name, array in arrays if not array.is_lattice]
        others = {
            "mutual_coupling": self.wiring.coupling is not None,
            'theta_as="matrices"': self.wiring.group not in (None, 1),
            "H_bs": self.station is not None,
        }
        given += [name for name, is_given in others.items() if is_given]
        return given + list(self.schedule.arguments if self.schedule else ())

    @property
    def samples(self) -> Tensor:
        """The number (n,) of entries of Y that hold independent noise."""
        if self.schedule is None:
            return self.Y.real.new_full((len(self),), self.Y.shape[1:].numel())
        return self.Y.shape[1] * self.schedule.samples.expand(len(self))

    @property
    def can_remove_direct(self) -> bool:
        """Whether any pilots are left once those that a direct path could give are removed."""
        if self.schedule is None:
            return self.Y.shape[2] > 1
        return self.schedule.size > self.schedule.direct_unknowns

    @property
    def all_pilots(self) -> Tensor:
        """X (n', M, any), or each setting's X side by side, at the energy of one setting's."""
        if self.schedule is None:
            return self.X
        return self.schedule.X.transpose(1, 2).flatten(2) / math.sqrt(self.Y.shape[2])

    @property
    def beams_factor(self) -> int:
        """By how much to multiply the number of a link's eigenbeams that the layers use.

        Each panel has strong beams of its own. And a known link has no errors, so its weak beams
        are worth using too.
        """
        return max(len(self.arrays.irs.panels), 1 if self.station is None else _KNOWN_BEAMS)

    @property
    def is_scalar(self) -> bool:
        """Whether each setting gives only one number."""
        return self.Y.shape[1:].numel() == self.Y.shape[2]

    def forward(self, cascaded: Tensor, direct: Tensor | None = None) -> Tensor:
        """Return the noiseless Y of a channel (n, F, M·B, L·G) and a direct path (n, F, B, M).

        The channel's entry [m·B + b, l·G + g] is H_bs[b, l] · H_ms[G·(l // G) + g, m].
        """
        ends = link.end_to_end(cascaded, self.Theta.unsqueeze(1), self.arrays.bs.size)
        return self._received(ends, direct)

    def through(self, links: Links, direct: Tensor | None = None) -> Tensor:
        """Return the noiseless Y of H_bs (n, F, B, L), H_ms (n, F, L, M) and a direct path."""
        return self._received(links.under(self.Theta.unsqueeze(1)), direct)

    def reflected(self, estimate: Any) -> Tensor:
        """Return H_bs·Θ_k·H_ms (n, F, K, B, M) for a flat `ChannelEstimate`."""
        Theta = self.Theta.unsqueeze(1)
        if self.group == 1:
            return link.end_to_end(estimate.cascaded.to(self.Y), Theta, self.arrays.bs.size)
        return torch.stack([links.under(Theta) for links in estimate._summands]).sum(0).to(self.Y)

    def compared(self, estimate: Any) -> Tensor:
        """Return the channel of a flat `ChannelEstimate` in the form that the NMSE compares.

        With diagonal settings, that is the cascaded channel (n, F, M·B, L). With matrices, it is
        the channel (n, F, M·B, K') under the K' settings of `under_unseen`.
        """
        if self.group == 1:
            return estimate.cascaded
        return torch.stack([self.under_unseen(links) for links in estimate._summands]).sum(0)

    def under_unseen(self, links: Links) -> Tensor:
        """Return the channel (n, F, M·B, K') of flat links under K' settings that were not sent.

        Each is D·Θ_k·D, where the diagonal D has random phases. It is as lossless and as reciprocal
        as Θ_k, but uncorrelated with it. The values have about the cascaded channel's energy.
        """
        (_, _, K), L = self.Theta.shape, self.arrays.irs.size
        copies, generator = math.ceil(_UNSEEN / K), torch.Generator().manual_seed(0)
        D = phasor(2 * math.pi * torch.rand(copies, K, 1, L, generator=generator)).to(links.H_bs)
        blocks = self.Theta.mT.unflatten(2, (-1, self.group, self.group))
        size = kron.norm(self.Theta.flatten(1)).view(-1, 1, 1, 1)
        station, user = (D * H[:, :, None, None] for H in (links.H_bs, links.H_ms.mT))
        user = user.unflatten(-1, (-1, self.group))
        reflected = torch.einsum("nkbij,nfckmbj->nfckmbi", blocks.to(user), user).flatten(-2)
        channels = (reflected @ station.mT).flatten(-2).flatten(2, 3).mT
        return math.sqrt(L / copies) * kron.divide(channels, size.to(channels.real))

    def fitted(self, estimate: Any, latest: Tensor | None = None) -> Tensor:
        """Return the noiseless Y of a flat `ChannelEstimate`, whether its user moves or not.

        latest (n', 1): the time of the estimate, if it was not made from these pilots.
        """
        if self.times is None or estimate._motion is None:
            return self._received(self.reflected(estimate), estimate.direct)
        lags = self.lags if latest is None else self.times - latest
        sent = self.Theta if self.sent is None else self.sent
        ends = estimate._motion.end_to_end(lags, sent).to(self.Y)
        if self.mixing is not None:
            ends = (self.mixing.unsqueeze(1) @ ends.flatten(3)).unflatten(3, ends.shape[3:])
        return self._received(ends, estimate.direct)

    @property
    def lags(self) -> Tensor:
        """Each setting's time (n', K_I) less the latest, and zero for one that was left out."""
        assert self.times is not None
        lags = self.times - self.times.amax(1, keepdim=True)
        lags = lags if self.weights is None else lags * (self.weights > 0)
        return lags if self.mixing is None else lags * self.mixing.any(1)

    @property
    def duration(self) -> Tensor:
        """The time (n,) from the first setting that counts to the latest."""
        return self.lags.amin(1).abs().expand(len(self))

    def _received(self, ends: Tensor, direct: Tensor | None) -> Tensor:
        ends = ends if direct is None else ends + direct.unsqueeze(2)
        if self.schedule is not None:
            return self._over_band(self.schedule).received(ends)
        return (ends if self.combiner is None else self.combiner @ ends) @ self.X[:, None, None]

    @staticmethod
    def _over_band(schedule: Schedule) -> Schedule:
        return trees.each(lambda tensor: tensor.unsqueeze(1), schedule)

    def adjoint(self, Y: Tensor) -> Tensor:
        """Apply the adjoint of `forward` to pilots (n, F, K, R, K_P): (n, F, M·B, L·G)."""
        Y = Y if self.schedule is None else self._over_band(self.schedule).adjoint(Y)
        ends = (Y if self.combiner is None else self.combiner.mH @ Y) @ self.X[:, None, None].mH
        return ends.transpose(2, 4).flatten(2, 3) @ self.Theta.unsqueeze(1).mH

    @property
    def y(self) -> Tensor:
        """Y in the order of `sensing`: (n, K, K_P, R), or (n, K, K_P, R, F) over a band."""
        return self.Y.mT[:, 0] if self.frequencies is None else self.Y.mT.movedim(1, -1)

    @property
    def sensing(self) -> list[Tensor]:
        """The Kronecker factors (n', Mj, Qj) of `forward`, which take the channel [l, m, b] to
        `y`: Thetaᵀ, Xᵀ, the combiner or I, and over a band another I."""
        sizes = [self.arrays.bs.size, *self.y.shape[4:]]
        bs, *band = (torch.eye(size, device=self.X.device).to(self.X)[None] for size in sizes)
        return [
            self.Theta.mT,
            self.X.mT,
            bs if self.combiner is None else self.combiner[None],
            *band,
        ]

    @property
    def surface_sensing(self) -> Tensor:
        """The matrix (n', rows, L) through which the pilots see the user's link at the surface,
        if the station's link is the known one, or else one plane wave at broadside."""
        if self.station is None and self.group == 1:
            return self.Theta.mT
        station = self.Theta.new_ones(1, 1, 1, self.arrays.irs.size)
        if self.station is not None:
            station = self.station[:, [self.station.shape[1] // 2]].to(station)
        return self.settings.rows(station, USER).flatten(1, 3)

    def bases(self, grid: Grid) -> Sequence[AnyBasis]:
        """Return each axis's basis."""
        angular = Bases.of(self.arrays, grid)
        return angular if self.frequencies is None else [*angular, DelayBasis.of(self.frequencies)]

    def factors(self, bases: Sequence[AnyBasis]) -> list[Tensor]:
        """Return each axis's dictionary Φ (n', Mj, Nj)."""
        sizes = [basis.size for basis in bases]
        entries = sum(m * n for m, n in zip(self.y.shape[1:], sizes, strict=True))
        require_memory(6 * 16 * entries * len(self), f"a grid of {sizes}", "use a coarser grid")
        return [basis.seen_through(S) for basis, S in zip(bases, self.sensing, strict=True)]

    def normalised(self) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Group the users, and scale to unit norm.

        Returns Y (G, U, F, K, R, K_P), Thetaᵀ (G', U', K, entries) and Xᵀ (G', U', K_P, M), for G
        groups. Then, as (G, U) in double precision, Y's norm and the factor that restores a
        channel's units.
        """
        Y, norm = kron.normalised(self.grouped(self.Y), 4)
        (Theta, first), (X, second) = (
            kron.normalised(self.grouped(S.mT), 2) for S in (self.Theta, self.all_pilots)
        )
        sent = first * second
        return Y, Theta, X, norm, norm * (sent > 0) / (sent + (sent == 0))

    def grouped_schedule(self) -> Schedule | None:
        """Return the schedule with the leading axes (G', U'), and with pilots whose mean energy in
        one setting is 1."""
        if self.schedule is None:
            return None
        X = kron.normalised(self.schedule.X, 3, self.Y.shape[2])[0]
        return trees.each(self.grouped, self.schedule._replace(X=X))

    def unit_station(self) -> Tensor | None:
        """Return the known H_bs (n, F, B, L) with entries of unit mean power, or else None."""
        if self.station is None:
            return None
        unit = kron.normalised(self.station, 3, self.station[0].numel())[0]
        return unit.expand(*self.Y.shape[:2], -1, -1)

    def flat_links(self, station: Tensor, user: Tensor) -> Links:
        """Return H_bs (n, F, B, L) and H_ms (n, F, L, M), from H_bs (G, 1, …, B, L) and
        H_msᵀ (G, U, …, M, L) in G groups. A known H_bs gets its own scale back."""
        station = station.expand(*user.shape[:-2], -1, -1)
        H_bs, H_ms = (H.reshape(*self.Y.shape[:2], *H.shape[-2:]) for H in (station, user.mT))
        if self.station is None:
            return Links(H_bs, H_ms)
        known = self.station.expand_as(H_bs).to(H_bs)
        factor = kron.normalised(H_bs, 3)[1] / kron.normalised(known, 3)[1]
        return Links(known, H_ms * factor.view(-1, 1, 1, 1).to(H_ms.real))

    def grouped(self, tensor: Tensor) -> Tensor:
        """Split a batch axis n' into groups and their users."""
        return tensor.unflatten(0, (-1, min(len(tensor), self.users)))

    def most_in_group(self, values: Tensor) -> Tensor:
        """Give each user the largest of the values (n,) in the user's group."""
        return values.view(-1, self.users).amax(1).repeat_interleave(self.users)

    def each_subcarrier(self) -> Self:
        """Return n·F narrowband observations, with a member's subcarriers in a row."""
        rows = torch.arange(len(self), device=self.Y.device).repeat_interleave(self.Y.shape[1])
        repeated = replace(self, Y=self.Y[:, :0])[rows]
        station = self.station
        if station is not None and station.shape[:2] != (1, 1):
            station = station.expand(*self.Y.shape[:2], -1, -1).flatten(0, 1).unsqueeze(1)
        Y = self.Y.flatten(0, 1).unsqueeze(1)
        return replace(repeated, Y=Y, frequencies=None, users=1, station=station)

    def with_settings(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Apply a linear `change` of the elements, such as their gains, to settings (n', L, K)."""
        sent = None if self.sent is None else change(self.sent)
        return replace(self, Theta=change(self.Theta), sent=sent)

    def each_weight(self) -> Tensor:
        """Return the weights (n, K), which are ones if none were given."""
        weights = self.Y.new_ones((), dtype=torch.float64) if self.weights is None else self.weights
        return weights.expand(len(self), self.Y.shape[2])

    def lost_settings(self) -> Tensor:
        """Return where (n, K) a setting that counts holds only zeros, though others hold more.

        Noise leaves no exact zeros, so that is how a logger stores a packet that never came.
        """
        observed = self.Y.any((1, 3, 4))
        lost = ~observed & observed.any(1, keepdim=True) & (self.each_weight() > 0)
        if lost.any():  # with no noise, or with every element off, zeros can be true
            lost = lost & self.Theta.any(1)
            lost = lost if self.noise_var is None else lost & (self.noise_var > 0).unsqueeze(1)
        return lost

    def without(self, settings: Tensor) -> Self:
        """Give the marked settings (n, K) a weight of zero."""
        if not settings.any():
            return self
        settings = settings[:1] if (settings == settings[0]).all() else settings
        weights = (~settings).double()
        return replace(self, weights=weights if self.weights is None else weights * self.weights)

    def with_some_held_out(self) -> Self:
        """Give one setting in eight a weight of zero. The last setting stays, since a moving
        user's channel is that at its time."""
        kept = self.each_weight() > 0
        return self.without(
            (kept.sum(1, keepdim=True) - kept.cumsum(1)) % projections.HELD_OUT == 2
        )

    def projected(self, project: projections.Projection) -> Self:
        """Return the same link under linear combinations of the settings."""
        old = self.unmixed() if self.times is not None and self.mixing is None else self
        return replace(
            old,
            Y=project(self.Y.flatten(3)).unflatten(3, self.Y.shape[3:]),
            Theta=project(self.Theta.mT.unsqueeze(1)).squeeze(1).mT,
            mixing=trees.each(lambda mixing: project(mixing.unsqueeze(1)).squeeze(1), old.mixing),
            weights=None,
        )

    def unmixed(self) -> Self:
        """Take the present settings as those that were `sent`, and follow how they are mixed."""
        eye = torch.eye(self.Y.shape[2], device=self.Y.device).to(self.Theta)
        return replace(self, sent=self.Theta, mixing=eye[None])

    def equalised(self) -> Self:
        """Return the same link under settings of equal noise, as few as the weights allow."""
        if self.weights is None:
            return self
        if self.schedule is not None:
            return self._with_weighted_schedule(self.weights, self.schedule)
        return self.projected(projections.equaliser(self.weights, self.options.direct is not False))

    def _with_weighted_schedule(self, weights: Tensor, schedule: Schedule) -> Self:
        """Scale each setting's Y and X by the root of its weight (n', K), and drop those of weight
        zero. A moving user's latest setting stays, since the estimate refers to its time."""
        is_kept = weights > 0
        if self.times is not None:
            is_kept = (
                is_kept | torch.nn.functional.one_hot(self.times.argmax(1), weights.shape[1]).bool()
            )
        order = (~is_kept).byte().argsort(dim=1, stable=True)[:, : int(is_kept.sum(1).max())]

        def kept(tensor: Tensor, axis: int) -> Tensor:
            shape = [len(order), *[1] * (tensor.ndim - 1)]
            shape[axis] = -1
            return tensor.take_along_dim(order.view(shape), axis)

        scales = kept(projections.setting_scales(weights), 1)[..., None, None].to(self.Y.real)
        return replace(
            self,
            Y=kept(self.Y, 2) * scales.unsqueeze(1),
            Theta=kept(self.Theta, 2),
            times=None if self.times is None else kept(self.times, 1),
            schedule=schedule._replace(X=kept(schedule.X, 1) * scales, W=kept(schedule.W, 1)),
            weights=None,
        )

    def without_direct(self) -> Self:
        """Return the same link with no direct path, under one setting fewer. Under a schedule Y
        keeps its shape, and loses as many dimensions as the direct path has unknowns."""
        if self.schedule is not None:
            require(
                self.can_remove_direct,
                f"a direct path has {self.schedule.direct_unknowns} unknowns here, so it needs "
                f"more received numbers than K_I·R·K_P = {self.schedule.size} to tell it apart",
            )
            schedule = self.schedule.without_direct()
            Y = self._over_band(schedule).cleared(self.Y)
            return replace(self, Y=Y, schedule=schedule).assuming(direct=False)
        require(self.Y.shape[2] > 1, "a direct path needs K_I of at least 2 to tell it apart")
        return self.projected(projections.null_space).assuming(direct=False)

    def _fields(self) -> dict[str, Any]:
        return self._tensors() | {"schedule": self.schedule}

    def _with_each(self, change: Callable[[Tensor], Tensor], fields: dict[str, Any]) -> Self:
        return replace(self, **{name: trees.each(change, tree) for name, tree in fields.items()})

    def _tensors(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

"""`Measurement`: the received signal Y, with all that is known of how it was measured.

Every estimation method takes a `Measurement`, usually in a variable named `measurement`. Its model
is

    Y[f, k] = W_k · (H_direct + H_bs Θ_k H_ms) · X_k + noise

on subcarrier f under setting k. All settings have the same combiner W (R, B) and the same pilots
X (M, K_P), unless there is a `Schedule`.

Θ_k is block-diagonal, with blocks of G elements. On an ordinary surface G = 1, and Y is linear in
the cascaded channel H_msᵀ ⊙ H_bs (M·B, L). With G > 1, the two links are needed to describe the
channel.

There are two kinds of group. `group_size` counts the G elements of a block. `grouped` and
`max_in_group` concern groups of users, who share one H_bs.

A `Schedule` has methods for one subcarrier. `received` takes each setting's channel (B, M) to
W_k·channel·X_k, and `adjoint` is its adjoint. `size` is K·R·K_P, and `samples` is `size` minus the
dimensions that were projected out to remove a direct path. `arguments` lists which of
'x_as="per_setting"' (X varies) and 'combiner_as="per_setting"' (W varies) the caller passed.

A `ChannelEstimate` is the result of an estimation method. A "flat" one has a single batch axis n
and an axis F. These of its attributes are used here:

- `cascaded` (n, F, M·B, L), and `direct` (n, F, B, M) or None.
- `_summands`, for G > 1: a list of pairs of links, whose channels add up to the estimate.
- `_motion`: a moving user's channel as a function of time, or None.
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
from krosbl_torch.physics.arrays import Arrays, layout_argument_name, phasor
from krosbl_torch.physics.bases import AnyBasis, Bases, DelayBasis, Grid
from krosbl_torch.physics.link import Links
from krosbl_torch.physics.motion import before_pause
from krosbl_torch.physics.schedule import Schedule
from krosbl_torch.physics.settings import USER, Settings, settings_of
from krosbl_torch.physics.wiring import Wiring

# These fields of a `Measurement` have the batch axis n'.
_SHAREABLE_FIELDS = ("X", "Theta", "weights", "times", "sent", "mixing", "station")
# The value of `Measurement.beams_factor` if H_bs is known. A layer that would use 4 eigenbeams then
# uses all those of a link to 16 antennas.
_KNOWN_LINK_BEAMS_FACTOR = 4
# `Measurement.sketch` has about this many times as many rows as columns. The value is empirical.
_SKETCH_ROWS_PER_SETTING = 16
# `Measurement.under_unseen` makes at least this many new settings. The value is empirical.
_MIN_UNSEEN_SETTINGS = 32


class DriftCost(NamedTuple):
    """The information that was lost in estimating a drifting radio's gains from Y.

    Such a radio multiplies each setting's Y by an unknown gain. The estimate's forecast is raised
    according to these fields.
    """

    # (n,): the complex degrees of freedom of the gains, per setting. A free phase counts as 1/2.
    unknowns: Tensor
    error: Tensor  # (n,): the gains' expected squared error, as a fraction of the energy of Y
    settings: Tensor  # (n,): the number of settings with a weight above zero
    Theta: Tensor  # (n, L, K_I): the settings as they were sent
    coherent: bool  # False if the radio recorded no phase at all


class Options(NamedTuple):
    """The caller's assumptions, and values that one step of an estimation passes to a later one.

    If `direct` or `near_field` is None, some methods decide it from the data.
    """

    direct: bool | None = None  # whether there is a direct path
    near_field: bool | None = None  # whether the wavefronts at the surface are curved
    # What the radio changes from one setting to the next: its "phase" or its complex "gain". The
    # value "phaseless" means that Y holds only amplitudes.
    drift: str | None = None
    # The true direction cosines (n, paths, dimensions) at each array. Only the oracle baseline,
    # which is told the paths' directions, uses them.
    cosines: Sequence[Tensor] | None = None
    # What a `Tracker`, which follows moving users, carries from one frame to the next. Before a fit
    # it is a `Task`, which says what to update. After the fit it is `Learned`, the updated models
    # of the channel.
    carried: Any = None
    # An earlier `ChannelEstimate`, from which a later method continues. `auto`, the default method,
    # runs several methods in turn and sets this between them.
    start: Any = None
    # True if Theta seems to hold bits, state numbers or angles in place of reflection coefficients,
    # and the caller did not say which with `theta_as`.
    looks_coded: bool = False
    # The NMSE that the errors of a `Site`, the learned calibration of one installation, add to any
    # estimate.
    site_error: float = 0.0
    drift_cost: DriftCost | None = None  # set once the drift has been removed from Y
    # A rough guess of H_bs and of its main path, from which the networks start. It is a
    # `StationStart` of `models/paths/start.py`.
    station_start: Any = None
    # (n,): an upper bound on the noise variance, from the part of Y that is orthogonal to X.
    noise_upper_bound: Tensor | None = None


@dataclass(frozen=True)
class Measurement:
    """A batch of n measurements. Each of them is one observation.

    A projection replaces the K_I settings that were `sent` by K linear combinations of them. Then
    Theta = sent·mixingᵀ, and the same `mixing` is applied to Y. A moving user's channel differs
    between the sent settings, so its model needs `sent` and `mixing`. Since `mixing` is large, both
    are None until `with_mixing_record` is called, which `projected` does if there are `times`.
    """

    Y: Tensor  # (n, F, K, R, K_P)
    X: Tensor  # (n', M, K_P)
    Theta: Tensor  # (n', L·G, K): entry [l·G + g, k] is Θ_k[l, G·(l // G) + g]
    noise_var: Tensor | None  # (n,): the variance of each entry of Y, or None if it is unknown
    arrays: Arrays  # the geometry of the surface, the user's antennas and the station's
    combiner: Tensor | None = None  # W (R, B), transformed so that the noise in Y is white
    frequencies: Tensor | None = None  # (F,) in Hz, in double precision
    users: int = 1  # each group of this many consecutive observations has the same H_bs
    # (n', K): each setting's relative inverse noise variance. Where a weight is zero, the setting
    # is left out.
    weights: Tensor | None = None
    options: Options = Options()  # noqa: RUF009
    times: Tensor | None = None  # (n', K_I) in double precision: when each setting was sent
    sent: Tensor | None = None  # (n', L, K_I): the settings before any projection
    mixing: Tensor | None = None  # (n', K, K_I): the projections so far, as one matrix
    # The caller's size of the blocks (`group_size`) and scattering matrix (`coupling`), each None
    # if not given. Both are already applied in Theta. Coupling makes Θ_k a full matrix, with G = L.
    wiring: Wiring = Wiring()  # noqa: RUF009
    station: Tensor | None = None  # (n', F or 1, B, L): H_bs, if the caller knows it
    # Each setting's own pilots and combiner, with the batch axis n'. If there is a schedule, `X` is
    # the identity and `combiner` is None.
    schedule: Schedule | None = None
    # If the caller gave `noise_cov`, the noise's covariance across the antennas, this scalar is the
    # noise variance in the whitened Y divided by the caller's `noise_var`, and the rows of W have
    # unit mean energy. Otherwise it is None, and any W has orthonormal rows.
    noise_scale: Tensor | None = None

    def __len__(self) -> int:
        return len(self.Y)

    def __getitem__(self, rows: slice | Tensor) -> Self:
        """Return the observations that a slice, a mask (n,) or indices select."""
        if isinstance(rows, slice) and range(len(self))[rows] == range(len(self)):
            return self
        if isinstance(rows, Tensor) and rows.dtype == torch.bool:
            rows = rows.nonzero().flatten()
            if len(rows) == len(self):
                return self
        selected = {
            name: tensor[rows]
            for name, tensor in self._tensors().items()
            if name in _SHAREABLE_FIELDS and len(tensor) != 1
        }
        Y, noise_var, options = trees.take((self.Y, self.noise_var, self.options), rows)
        schedule = trees.each(
            lambda tensor: tensor if len(tensor) == 1 else tensor[rows], self.schedule
        )
        return replace(
            self, Y=Y, noise_var=noise_var, options=options, schedule=schedule, **selected
        )

    def assuming(self, **options: Any) -> Self:
        """Return a copy with these fields of `options` changed."""
        return replace(self, options=self.options._replace(**options))

    def to(self, dtype: torch.dtype) -> Self:
        """Return the measurement with its complex tensors converted to `dtype`."""
        real_fields = ("noise_var", "frequencies", "weights", "times", "noise_scale")
        fields = {name: value for name, value in self._fields().items() if name not in real_fields}
        return self._with_each(lambda tensor: tensor.to(dtype), fields)

    def detached(self, device: torch.device | str) -> Self:
        """Return the measurement on `device`, detached from autograd. `options` is unchanged."""
        return self._with_each(lambda tensor: tensor.detach().to(device), self._fields())

    @property
    def inputs(self) -> list[Tensor]:
        """The tensors through which a gradient could pass."""
        # Any other tensor of a schedule is computed from its X and W.
        of_schedule = () if self.schedule is None else (self.schedule.X, self.schedule.W)
        return [*self._tensors().values(), *of_schedule]

    @property
    def channel_shape(self) -> tuple[int, int, int]:
        """The shape (F, M·B, L) of one cascaded channel."""
        L, M, B = (array.size for array in self.arrays)
        return self.Y.shape[1], M * B, L

    @property
    def group_size(self) -> int:
        """The size G of the settings' blocks."""
        return self.Theta.shape[1] // self.arrays.irs.size

    @property
    def settings(self) -> Settings:
        """The settings as a linear operator, which multiplies links (n, F, any, L) by each Θ_k."""
        return settings_of(self.Theta.mT.unsqueeze(1), self.arrays.irs.size)

    @property
    def sketch(self) -> Tensor:
        """A matrix (n', rows, K) with the rank of Theta and about its Gram matrix ThetaᴴTheta.

        It is Theta itself, unless the blocks are large. Then the G entries of each element are
        replaced by fewer random combinations, which makes tests of the settings' rank cheap.
        """
        K = self.Theta.shape[2]
        L, G = self.arrays.irs.size, self.group_size
        rows_per_element = math.ceil(_SKETCH_ROWS_PER_SETTING * K / L)
        if rows_per_element >= G:
            return self.Theta
        cycles = torch.rand(rows_per_element, G, generator=torch.Generator().manual_seed(0))
        mixing = phasor(2 * math.pi * cycles).to(self.Theta) / math.sqrt(rows_per_element)
        return (mixing @ self.Theta.unflatten(1, (L, G))).flatten(1, 2)

    @property
    def model_arguments(self) -> list[str]:
        """The names of the caller's arguments that extend the basic model, as messages show them.

        The basic model has three uniform arrays, diagonal settings, two unknown links, and the same
        pilots and combiner for all settings. Some methods and options support only that model.
        """
        arrays = zip(Arrays._fields, self.arrays, strict=True)
        # An array that is no lattice was given by an argument such as `irs_positions`.
        given = [
            layout_argument_name(name, array) for name, array in arrays if not array.is_lattice
        ]
        others = {
            "mutual_coupling": self.wiring.coupling is not None,
            'theta_as="matrices"': self.wiring.group_size not in (None, 1),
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
        """Whether Y has any dimensions left after a direct path is projected out."""
        if self.schedule is None:
            return self.Y.shape[2] > 1
        # Compare the number of entries in one subcarrier's Y with the direct path's unknowns.
        return self.schedule.size > self.schedule.direct_unknowns

    @property
    def all_pilots(self) -> Tensor:
        """X (n', M, K_P), or under a schedule all settings' X side by side (n', M, K·K_P), over √K.

        The factor gives the result the mean energy of one setting's X.
        """
        if self.schedule is None:
            return self.X
        return self.schedule.X.transpose(1, 2).flatten(2) / math.sqrt(self.Y.shape[2])

    @property
    def beams_factor(self) -> int:
        """The factor on the number of a link's eigenbeams that the estimating networks use.

        To save time, those networks fit each link from only the leading singular vectors
        (eigenbeams) of the other link. The factor is at least the number of panels, since each
        panel has strong eigenbeams of its own. It is larger for a known H_bs, whose weak eigenbeams
        have no estimation error.
        """
        for_station = 1 if self.station is None else _KNOWN_LINK_BEAMS_FACTOR
        return max(len(self.arrays.irs.panels), for_station)

    @property
    def is_scalar(self) -> bool:
        """Whether each setting gives one scalar measurement: F = R = K_P = 1."""
        return self.Y.shape[1:].numel() == self.Y.shape[2]

    def forward(self, cascaded: Tensor, direct: Tensor | None = None) -> Tensor:
        """Return the noiseless Y of a channel (n, F, M·B, L·G) and a direct path (n, F, B, M).

        The channel's entry [m·B + b, l·G + g] is H_bs[b, l] · H_ms[G·(l // G) + g, m].
        """
        # (n, F, K, B, M): H_bs·Θ_k·H_ms for each setting.
        channels = link.end_to_end(cascaded, self.Theta.unsqueeze(1), self.arrays.bs.size)
        return self._received(channels, direct)

    def through(self, links: Links, direct: Tensor | None = None) -> Tensor:
        """Return the noiseless Y of H_bs (n, F, B, L), H_ms (n, F, L, M) and a direct path."""
        # `links.under` gives H_bs·Θ_k·H_ms (n, F, K, B, M).
        return self._received(links.under(self.Theta.unsqueeze(1)), direct)

    def reflected(self, estimate: Any) -> Tensor:
        """Return H_bs·Θ_k·H_ms (n, F, K, B, M) for a flat `ChannelEstimate`."""
        Theta = self.Theta.unsqueeze(1)
        if self.group_size == 1:
            return link.end_to_end(estimate.cascaded.to(self.Y), Theta, self.arrays.bs.size)
        return torch.stack([links.under(Theta) for links in estimate._summands]).sum(0).to(self.Y)

    def compared(self, estimate: Any) -> Tensor:
        """Return the channel of a flat `ChannelEstimate` in the form on which the NMSE is computed.

        With G = 1, that is the cascaded channel (n, F, M·B, L). With G > 1, it is the channel
        (n, F, M·B, K') under the K' settings of `under_unseen`.
        """
        if self.group_size == 1:
            return estimate.cascaded
        return torch.stack([self.under_unseen(links) for links in estimate._summands]).sum(0)

    def under_unseen(self, links: Links) -> Tensor:
        """Return H_bs·Θ·H_ms as (n, F, M·B, K'), under K' settings Θ that were not sent.

        The links are H_bs (n, F, B, L) and H_ms (n, F, L, M). Each new setting is D·Θ_k·D, for a
        sent setting Θ_k and a diagonal D of fixed random phases. It is unitary and symmetric if Θ_k
        is, but is uncorrelated with Θ_k. The result is scaled to about the energy of the cascaded
        channel.
        """
        K = self.Theta.shape[2]
        L = self.arrays.irs.size
        copies = math.ceil(_MIN_UNSEEN_SETTINGS / K)  # K' = copies·K
        generator = torch.Generator().manual_seed(0)
        D = phasor(2 * math.pi * torch.rand(copies, K, 1, L, generator=generator)).to(links.H_bs)
        G = self.group_size
        blocks = self.Theta.mT.unflatten(2, (-1, G, G))  # (n', K, L/G, G, G)
        theta_norm = kron.norm(self.Theta.flatten(1)).view(-1, 1, 1, 1)
        # These are H_bs·D and (D·H_ms)ᵀ, as (n, F, copies, K, B or M, L).
        station, user = (D * H[:, :, None, None] for H in (links.H_bs, links.H_ms.mT))
        user = user.unflatten(-1, (-1, G))
        # c counts the copies of each setting, b the blocks, and i and j the elements of a block.
        reflected = torch.einsum("nkbij,nfckmbj->nfckmbi", blocks.to(user), user).flatten(-2)
        by_copy = reflected @ station.mT  # (n, F, copies, K, M, B)
        channels = by_copy.flatten(-2).flatten(2, 3).mT
        return math.sqrt(L / copies) * kron.divide(channels, theta_norm.to(channels.real))

    def predicted_Y(self, estimate: Any, latest: Tensor | None = None) -> Tensor:
        """Return the noiseless Y that a flat `ChannelEstimate` predicts for this measurement.

        For a moving user, each setting gets the channel at its own time. `latest` (n', 1) is the
        time to which the estimate refers. By default that is the latest of `times`.
        """
        if self.times is None or estimate._motion is None:
            return self._received(self.reflected(estimate), estimate.direct)
        lags = self.lags if latest is None else self.times - latest
        sent = self.Theta if self.sent is None else self.sent
        # (n, F, K_I, B, M): the channel under each sent setting, at that setting's time.
        channels = estimate._motion.end_to_end(lags, sent).to(self.Y)
        if self.mixing is not None:
            mixed = self.mixing.unsqueeze(1) @ channels.flatten(3)
            channels = mixed.unflatten(3, channels.shape[3:])
        return self._received(channels, estimate.direct)

    @property
    def lags(self) -> Tensor:
        """Each setting's time minus the latest time, (n', K_I).

        It is 0 for a setting that is left out, by a weight of zero or a zero column of `mixing`.
        """
        assert self.times is not None
        lags = self.times - self.times.amax(1, keepdim=True)
        lags = lags if self.weights is None else lags * (self.weights > 0)
        return lags if self.mixing is None else lags * self.mixing.any(1)

    @property
    def duration(self) -> Tensor:
        """The time (n,) from the first setting that is not left out to the latest setting."""
        return self.lags.amin(1).abs().expand(len(self))

    def _received(self, channels: Tensor, direct: Tensor | None) -> Tensor:
        """Return the noiseless Y of reflected channels (n, F, K, B, M) and a direct path.

        Under a schedule, any projection that `without_direct` made is applied too.
        """
        channels = channels if direct is None else channels + direct.unsqueeze(2)
        if self.schedule is not None:
            return self._over_band(self.schedule).received(channels)
        at_outputs = channels if self.combiner is None else self.combiner @ channels
        return at_outputs @ self.X[:, None, None]

    @staticmethod
    def _over_band(schedule: Schedule) -> Schedule:
        """Insert an axis of size 1 into a schedule, so that it broadcasts over F."""
        return trees.each(lambda tensor: tensor.unsqueeze(1), schedule)

    def adjoint(self, Y: Tensor) -> Tensor:
        """Apply the adjoint of `forward` to a Y (n, F, K, R, K_P), which gives (n, F, M·B, L·G)."""
        Y = Y if self.schedule is None else self._over_band(self.schedule).adjoint(Y)
        channels = (Y if self.combiner is None else self.combiner.mH @ Y) @ self.X[:, None, None].mH
        return channels.transpose(2, 4).flatten(2, 3) @ self.Theta.unsqueeze(1).mH

    @property
    def y(self) -> Tensor:
        """Y in the order of `sensing`: (n, K, K_P, R), or (n, K, K_P, R, F) over a band."""
        return self.Y.mT[:, 0] if self.frequencies is None else self.Y.mT.movedim(1, -1)

    @property
    def sensing(self) -> list[Tensor]:
        """The matrices (n', outputs, inputs) whose Kronecker product is the operator of `forward`.

        They take the channel, indexed [l, m, b], to `y`. They are Thetaᵀ, Xᵀ, and the combiner or
        the identity. Over a band, a fourth identity acts on the subcarriers.
        """
        band_size = self.y.shape[4:]  # (F,) over a band, and otherwise empty
        sizes = [self.arrays.bs.size, *band_size]
        bs, *band = (torch.eye(size, device=self.X.device).to(self.X)[None] for size in sizes)
        return [
            self.Theta.mT,
            self.X.mT,
            bs if self.combiner is None else self.combiner[None],
            *band,
        ]

    @property
    def surface_sensing(self) -> Tensor:
        """The sensing matrix (n', rows, L) of H_ms along the surface's elements.

        Its rows are those of H_bs·Θ_k for all k. A known H_bs is taken at the middle subcarrier. An
        unknown H_bs is replaced by a row of ones, which gives Thetaᵀ for G = 1.
        """
        if self.station is None and self.group_size == 1:
            return self.Theta.mT
        station = self.Theta.new_ones(1, 1, 1, self.arrays.irs.size)
        if self.station is not None:
            station = self.station[:, [self.station.shape[1] // 2]].to(station)
        # `rows` gives H_bs·Θ_k as (n', 1, B or 1, K, L). USER says that H_ms is the unknown link.
        return self.settings.rows(station, USER).flatten(1, 3)

    def bases(self, grid: Grid) -> Sequence[AnyBasis]:
        """Return the paper's bases A1, A2 and A3, and over a band also a basis of delays.

        Each stands for a matrix (elements or subcarriers, grid points), and its `size` counts the
        grid points. A1, A2 and A3 belong to the IRS, the MS and the BS. `grid` gives their numbers
        of points, or is "fine" for `OVERSAMPLING` (4) points per element.
        """
        angular = Bases.of(self.arrays, grid)
        return angular if self.frequencies is None else [*angular, DelayBasis.of(self.frequencies)]

    def factors(self, bases: Sequence[AnyBasis]) -> list[Tensor]:
        """Return each axis's dictionary Φ_j = sensing[j]·bases[j], (n', outputs, grid points)."""
        sizes = [basis.size for basis in bases]
        entries = sum(m * n for m, n in zip(self.y.shape[1:], sizes, strict=True))
        # Reserve memory for six copies of the dictionaries, at 16 bytes for each entry.
        require_memory(6 * 16 * entries * len(self), f"a grid of {sizes}", "use a coarser grid")
        return [basis.seen_through(S) for basis, S in zip(bases, self.sensing, strict=True)]

    def normalised(self) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Group the users that share H_bs, and scale Y, Theta and X to unit norm for each user.

        The batch axis is split into (groups, users), as by `grouped`. Returns:

        - Y (groups, users, F, K, R, K_P);
        - Thetaᵀ (groups', users', K, L·G), where a primed axis may have the size 1;
        - Xᵀ (groups', users', K_P, M);
        - the norm of Y (groups, users), in double precision;
        - ‖Y‖/(‖Theta‖·‖X‖) (groups, users), in double precision. It converts a channel that was
          estimated from the scaled tensors to the caller's units.
        """
        Y, Y_norm = kron.normalised(self.grouped(self.Y), 4)
        Theta, Theta_norm = kron.normalised(self.grouped(self.Theta.mT), 2)
        X, X_norm = kron.normalised(self.grouped(self.all_pilots.mT), 2)
        sent_norm = Theta_norm * X_norm
        # The scale is 0 if Theta or X is zero.
        channel_scale = Y_norm * (sent_norm > 0) / (sent_norm + (sent_norm == 0))
        return Y, Theta, X, Y_norm, channel_scale

    def grouped_schedule(self) -> Schedule | None:
        """Return the schedule with `grouped` batch axes, and a mean of ‖X_k‖² over k of 1."""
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
        """Convert links with the batch axes of `grouped` to H_bs (n, F, B, L), H_ms (n, F, L, M).

        `station` is H_bs (groups, 1, …, B, L), and `user` is H_msᵀ (groups, users, …, M, L), where
        "…" holds F and perhaps axes of size 1. If H_bs is known, the known one is returned, and
        H_ms is rescaled to keep the product of the two norms.
        """
        station = station.expand(*user.shape[:-2], -1, -1)
        H_bs, H_ms = (H.reshape(*self.Y.shape[:2], *H.shape[-2:]) for H in (station, user.mT))
        if self.station is None:
            return Links(H_bs, H_ms)
        known = self.station.expand_as(H_bs).to(H_bs)
        _, estimated_norm = kron.normalised(H_bs, 3)
        _, known_norm = kron.normalised(known, 3)
        factor = estimated_norm / known_norm
        return Links(known, H_ms * factor.view(-1, 1, 1, 1).to(H_ms.real))

    def grouped(self, tensor: Tensor) -> Tensor:
        """Split a batch axis of size n into (groups, users), or one of size 1 into (1, 1).

        A group is `users` consecutive observations, which share H_bs.
        """
        return tensor.unflatten(0, (-1, min(len(tensor), self.users)))

    def max_in_group(self, values: Tensor) -> Tensor:
        """Give each user the largest of the values (n,) in the user's group."""
        return values.view(-1, self.users).amax(1).repeat_interleave(self.users)

    def each_subcarrier(self) -> Self:
        """Return a batch of n·F narrowband measurements, in the order [observation, F]."""
        rows = torch.arange(len(self), device=self.Y.device).repeat_interleave(self.Y.shape[1])
        # Y is emptied first, so that indexing does not copy it F times.
        repeated = replace(self, Y=self.Y[:, :0])[rows]
        station = self.station
        if station is not None and station.shape[:2] != (1, 1):
            station = station.expand(*self.Y.shape[:2], -1, -1).flatten(0, 1).unsqueeze(1)
        Y = self.Y.flatten(0, 1).unsqueeze(1)
        return replace(repeated, Y=Y, frequencies=None, users=1, station=station)

    def with_settings(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Return a copy with the linear map `change` applied to Theta and to `sent`.

        The map acts on the elements. It may, for example, multiply each element by its gain.
        """
        sent = None if self.sent is None else change(self.sent)
        return replace(self, Theta=change(self.Theta), sent=sent)

    def each_weight(self) -> Tensor:
        """Return the weights (n, K), which are ones if none were given."""
        weights = self.Y.new_ones((), dtype=torch.float64) if self.weights is None else self.weights
        return weights.expand(len(self), self.Y.shape[2])

    def is_used(self) -> Tensor:
        """Return a mask (n, K) of the settings that are not left out by a weight of zero."""
        return self.each_weight() > 0

    def settings_before_pause(self) -> Tensor:
        """Return a mask (n, K_I) of the settings of nonzero weight that precede the last burst.

        A burst is a run of settings without a pause, which is an unusually long gap in `times`.
        """
        assert self.times is not None
        is_used = self.is_used()
        return before_pause(self.times.expand_as(is_used), is_used)

    def lost_settings(self) -> Tensor:
        """Return a mask (n, K) of the settings whose Y is all zero because their packet was lost.

        Noise leaves no exact zeros, but a logger stores a lost packet as zeros. A setting is not
        marked if its weight is already zero, or if the whole Y of its observation is zero.
        """
        observed = self.Y.any((1, 3, 4))
        lost = ~observed & observed.any(1, keepdim=True) & self.is_used()
        if lost.any():  # Zeros can be a true reading if there is no noise, or every element is off.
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
        """Give every eighth setting a weight of zero, so that a fit can be validated on those.

        Only settings of nonzero weight are counted, backwards from the third-last. The last setting
        always stays, since a moving user's estimate refers to its time.
        """
        is_used = self.is_used()
        later_settings = is_used.sum(1, keepdim=True) - is_used.cumsum(1)
        # The period is 8, and the third-last setting has 2 later ones.
        return self.without(later_settings % projections.HELD_OUT_PERIOD == 2)

    def projected(self, project: projections.Projection) -> Self:
        """Replace the settings by linear combinations of them, in both Y and Theta.

        `project` takes values (n', any, K, any) to (n', any, K', any), for K' new settings. The
        result has no `weights`, so `project` must apply any that there are.
        """
        old = self.with_mixing_record() if self.times is not None and self.mixing is None else self
        return replace(
            old,
            Y=project(self.Y.flatten(3)).unflatten(3, self.Y.shape[3:]),
            Theta=project(self.Theta.mT.unsqueeze(1)).squeeze(1).mT,
            mixing=trees.each(lambda mixing: project(mixing.unsqueeze(1)).squeeze(1), old.mixing),
            weights=None,
        )

    def with_mixing_record(self) -> Self:
        """Return a copy whose `sent` is the present Theta, and whose `mixing` is the identity."""
        eye = torch.eye(self.Y.shape[2], device=self.Y.device).to(self.Theta)
        return replace(self, sent=self.Theta, mixing=eye[None])

    def equalised(self) -> Self:
        """Return an equivalent measurement with no `weights` and equal noise in all settings.

        Each setting is scaled by the square root of its weight. Those of weight zero are dropped.
        """
        if self.weights is None:
            return self
        if self.schedule is not None:
            return self._with_weighted_schedule(self.weights, self.schedule)
        # Scaling makes a direct path differ between the settings. If there may be one, the
        # projection also mixes the settings so that the direct path is again the same in all.
        may_have_direct = self.options.direct is not False
        return self.projected(projections.equaliser(self.weights, may_have_direct))

    def _with_weighted_schedule(self, weights: Tensor, schedule: Schedule) -> Self:
        """Do the work of `equalised` under a schedule, by scaling each setting's Y and X.

        A moving user's latest setting stays even at weight zero, since the estimate refers to its
        time.
        """
        is_kept = weights > 0
        if self.times is not None:
            is_latest = torch.nn.functional.one_hot(self.times.argmax(1), weights.shape[1]).bool()
            is_kept = is_kept | is_latest
        # These are the indices of the kept settings. An observation that has fewer than the others
        # is padded with settings of weight zero.
        order = (~is_kept).byte().argsort(dim=1, stable=True)[:, : int(is_kept.sum(1).max())]

        def select_kept(tensor: Tensor, axis: int) -> Tensor:
            """Select the kept settings along `axis`."""
            shape = [len(order), *[1] * (tensor.ndim - 1)]
            shape[axis] = -1
            return tensor.take_along_dim(order.view(shape), axis)

        # The scales are the square roots of the weights, after those are scaled to the mean 1.
        scales = select_kept(projections.setting_scales(weights), 1)
        scales = scales[..., None, None].to(self.Y.real)
        return replace(
            self,
            Y=select_kept(self.Y, 2) * scales.unsqueeze(1),
            Theta=select_kept(self.Theta, 2),
            times=None if self.times is None else select_kept(self.times, 1),
            schedule=schedule._replace(
                X=select_kept(schedule.X, 1) * scales, W=select_kept(schedule.W, 1)
            ),
            weights=None,
        )

    def without_direct(self) -> Self:
        """Project any direct path out of Y, and set `options.direct` to False.

        A direct path is the same in all settings, so K − 1 orthonormal combinations of them cancel
        it. Under a schedule Y keeps its shape, but loses one dimension for each unknown of the
        direct path.
        """
        if self.schedule is not None:
            require(
                self.can_remove_direct,
                f"a direct path has {self.schedule.direct_unknowns} unknowns here, so it needs "
                f"more received numbers than K_I·R·K_P = {self.schedule.size} to tell it apart",
            )
            # The new schedule stores the subspace that a direct path can reach, and `cleared`
            # projects that subspace out of Y.
            schedule = self.schedule.without_direct()
            Y = self._over_band(schedule).cleared(self.Y)
            return replace(self, Y=Y, schedule=schedule).assuming(direct=False)
        require(self.Y.shape[2] > 1, "a direct path needs K_I of at least 2 to tell it apart")
        return self.projected(projections.null_space).assuming(direct=False)

    def _fields(self) -> dict[str, Any]:
        """Return the fields that hold tensors, including the schedule, by name."""
        return self._tensors() | {"schedule": self.schedule}

    def _with_each(self, change: Callable[[Tensor], Tensor], fields: dict[str, Any]) -> Self:
        """Return a copy with `change` applied to every tensor in these fields."""
        return replace(self, **{name: trees.each(change, tree) for name, tree in fields.items()})

    def _tensors(self) -> dict[str, Any]:
        """Return the fields that are tensors, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

"""Simulated measurements: a `Scenario` gives a random `Draw`, which is received at any SNR."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.errors import require, require_choice, require_count, require_range
from krosbl_torch.core.streams import fork, normal, seeded, uniform
from krosbl_torch.physics import link
from krosbl_torch.physics.arguments import check_pilots
from krosbl_torch.physics.arrays import Arrays, Shape, Spacing, one_or_each, phasor
from krosbl_torch.physics.link import Links, Simulation, mean_power
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.simulation.channels import Channels, ChannelSet, SalehValenzuela
from krosbl_torch.simulation.clusters import clustered_paths
from krosbl_torch.simulation.impairments import Faults
from krosbl_torch.simulation.propagation import require_interval
from krosbl_torch.simulation.surfaces import LAYOUT_KEYS, Surface, distinct, shapes_of
from krosbl_torch.simulation.tr38901 import StandardLinks

PAPER_ARRAYS = {"irs_shape": 256, "ms_shape": 6, "bs_shape": 16, "spacing": 0.5}
RANDOM_SETTINGS, TEXTBOOK_SETTINGS = ("signs", "two-bit"), ("dft", "hadamard", "on-off")
Source = SalehValenzuela | ChannelSet | StandardLinks


class Draw(NamedTuple):
    """All that is random in a simulation. The same draw can be received at any SNR."""

    channels: Channels
    X: Tensor  # (n, M, K_P), or (n, K_I, M, K_P) with pilots for each setting
    Theta: Tensor  # (n, L, [G,] K_I), each of unit norm; `at` scales coupled loads to modulus 1
    noise: Tensor  # (n, K_I, B, K_P) or (n, F, K_I, B, K_P), of unit variance
    surface: Surface
    design: Sequence[Tensor] | None = None  # an X and a Theta to send in place of the random ones
    frequencies: Tensor | None = None  # (F,)
    combiner: Tensor | None = None  # (R, B), or (K_I, R, B) with one for each setting
    impairments: Sequence[Tensor] | None = None  # the two results of `Faults.setting_gains`
    chosen: Tensor | None = None  # (n, L, K_I): settings that are sent in place of Theta
    times: Tensor | None = None  # (K_I,): each setting's frame, in rising order

    def head(self, count: int) -> "Draw":
        """Keep the first `count` channels."""
        first = trees.take(self, slice(count))
        shared = {name: getattr(self, name) for name in ("frequencies", "combiner", "times")}
        return first._replace(**shared)

    def to(self, device: torch.device) -> "Draw":
        """Move the draw to a device, where what all channels share is still one array."""
        return trees.each(lambda tensor: distinct(tensor).to(device).expand(tensor.shape), self)

    def frame(self, index: int, chosen: Tensor | None = None, window: int = 1) -> "Draw":
        """Keep the `window` frames of a walk that end at `index`, each with its own noise, and
        perhaps send `chosen` (n, L, K) in place of their settings."""
        require(not (self.design or self.impairments), "single frames take no design and no drift")
        _refuse("a single frame", self.surface.schedule_keys)
        assert self.times is not None
        sent = (index - window < self.times) & (self.times <= index)
        own = (self.Theta if self.chosen is None else self.chosen)[..., sent]
        chosen = own if chosen is None else chosen.to(own).expand_as(own)
        return self._replace(
            noise=self.noise[..., sent, :, :], chosen=chosen, times=self.times[sent]
        )

    def at(self, snr_db: float | Tensor) -> Simulation:
        """Receive the pilots with σ² = each channel's mean power through the surface over the SNR.

        That power is at the antennas, before any combiner. A design gets the same noise and direct
        path as random pilots of its power, so that its beamforming gain counts in its favour.
        So do chosen settings, and an element that is off is power lost. A moving user's power is
        that of the latest frame.
        """
        H_bs, H_ms, *_, direct, walk = self.channels
        X, Theta = self.design or (self.X, self.Theta if self.chosen is None else self.chosen)
        surface_errors, radio_gains = self.impairments or (1, 1)
        surface, x_changes = self.surface, "x_as" in self.surface.schedule_keys

        def each(tensor: Tensor) -> Tensor:  # the same for all subcarriers
            return tensor if self.frequencies is None else tensor.unsqueeze(1)

        def receive(H_ms: Tensor, X: Tensor, Theta: Tensor) -> Tensor:
            return surface.receive(Links(H_bs, H_ms), X, surface.as_sent(Theta))

        clean = receive(H_ms, self.X, self.Theta)
        noise_var = mean_power(clean).flatten() * 10 ** (-snr_db / 10)
        sent = Theta * surface_errors if self.impairments else Theta
        if walk is not None and self.times is not None:
            frames = {t: self.times == t for t in self.times.unique().tolist()}
            parts = [
                receive(walk[:, t], X[:, now] if x_changes else X, sent[..., now])
                for t, now in frames.items()
            ]
            clean, H_ms = torch.cat(parts, -3), walk[:, max(frames)]
        elif sent is not self.Theta:
            clean = receive(H_ms, X, sent)
        if self.design:
            ratio = kron.energy(Theta) / kron.energy(self.Theta)
            noise_var = noise_var * ratio * kron.energy(X) / kron.energy(self.X)
            direct = None if direct is None else direct * each(ratio.sqrt().view(-1, 1, 1))
        if direct is not None:
            direct = surface.load_scale * direct
            clean = clean + direct.unsqueeze(-3) @ each(X if x_changes else X.unsqueeze(1))
        Y = (clean + each(noise_var.sqrt().view(-1, 1, 1, 1)) * self.noise) * radio_gains
        keywords = surface.array_keywords() | surface.wiring_keywords(H_bs)
        return Simulation(
            Y if self.combiner is None else self.combiner @ Y,
            X,
            surface.as_sent(Theta),
            noise_var,
            link.cascade(H_bs, H_ms),
            direct=direct,
            frequencies=self.frequencies,
            combiner=self.combiner,
            times=None if self.times is None else self.times.double(),
            links=Links(H_bs, H_ms),
            surface=keywords | surface.schedule_keywords(),
            _walk=None if walk is None else (H_bs, walk),
        )

    def sending(self, X: Tensor, Theta: Tensor) -> "Draw":
        """Send one X (M, K_P) and one Theta (L, K_I) over all channels."""
        _refuse("a design", self.surface.keys_against_a_design)
        design = [matrix.to(self.X.dtype).expand(len(self.X), -1, -1) for matrix in (X, Theta)]
        return self._replace(design=design)


@dataclass(frozen=True)
class Scenario:
    """A source of channels, measured with K_P pilots under each of K_I surface settings.

    Each channel gets pilots and random settings of its own, unless `design` fixes
    X (M, K_P) and Theta (L, K_I) for all. The settings are spread evenly over the `frames`. Only
    the user's link changes between frames: the station's link and a direct path stand still.
    All channels of a draw share the combiner, whether it is fixed or changes with the setting.
    """

    source: Source
    K_I: int = 10
    K_P: int = 6
    design: tuple[Tensor, Tensor] | None = None
    settings: str = "signs"
    pilots: str = "qpsk"
    direct_db: float | None = None  # the direct path's power over that through the surface
    rf_chains: int | None = None  # the outputs of a combiner with random phases
    frames: int = 1
    speed: Any = 0.0  # in wavelengths a frame: one number, or the range of the users' speeds
    faults: Faults = field(default_factory=Faults)
    group_size: int = 1  # so many consecutive elements are wired together
    mutual_coupling: Any = None  # a scattering matrix (L, L), or "isotropic"
    known_station: bool = False  # whether methods are given the true H_bs
    x_as: str | None = None  # "per_setting" replaces `pilots` by new random phases in each setting
    combiner_as: str | None = None  # "per_setting" draws a new combiner for each setting

    def __post_init__(self) -> None:
        require_count("K_I", self.K_I)
        require_count("K_P", self.K_P)
        require_choice("kind of settings", self.settings, (*RANDOM_SETTINGS, *TEXTBOOK_SETTINGS))
        require_choice("kind of pilots", self.pilots, ("qpsk", "dft"))
        require_count("frames", self.frames)
        require_interval("speed", one_or_each(self.speed, 2), 0, 1e3)
        moves = self.frames > 1 or any(one_or_each(self.speed, 2))
        require(
            not (moves and isinstance(self.source, ChannelSet)),
            "a file's channels cannot move: frames and speed need synthetic or 3GPP links",
        )
        require(self.frames > 1 or not moves, "speed needs frames of at least 2")
        self._check_surface()
        if self.direct_db is not None:
            require_range("direct_db", self.direct_db, -300, 300)
            require(
                isinstance(self.source, SalehValenzuela) or self.source.H_direct is not None,
                "direct_db sets the power of the file's H_direct, and there is none",
            )
        if self.rf_chains is not None:
            require_count("rf_chains", self.rf_chains, 1, self.arrays.bs.size)
        require(
            self.combiner_as is None or self.rf_chains is not None,
            'combiner_as="per_setting" needs rf_chains, the number of the combiner\'s outputs',
        )
        if self.design is not None or self.settings in TEXTBOOK_SETTINGS:
            require(not self.faults.state_error_deg, "state_error_deg needs random settings")
        if self.design is not None:
            found = [tuple(matrix.shape) for matrix in self.design]
            wanted = [(self.arrays.ms.size, self.K_P), (self.arrays.irs.size, self.K_I)]
            require(
                found == wanted,
                f"the design's X and Theta are {found}, but (M, K_P) and (L, K_I) are {wanted}",
            )

    def _check_surface(self) -> None:
        """Refuse the effects that are not modelled on this kind of surface."""
        surface, wired = self.surface, self.surface.wiring_keys
        of_irs = [key for key in surface.layout_keys if key.startswith("irs")]
        if self.design is not None:
            _refuse("a design", surface.keys_against_a_design)
        for key in surface.schedule_keys:
            _refuse(key, wired)
        if self.settings in TEXTBOOK_SETTINGS:
            _refuse(f'settings="{self.settings}"', [key for key in wired if key == "group_size"])
        if self.frames > 1:
            _refuse("frames", wired + [key for key in of_irs if key == "irs_panels"])
        if isinstance(self.source, SalehValenzuela) and self.source.near_field:
            _refuse("near_field", wired + of_irs)
        for name, value in vars(self.faults).items():
            if value:
                _refuse(name, surface.keys if name == "y_as" else wired)

    @staticmethod
    def of(source: Source, keys: Mapping[str, Any]) -> "Scenario":
        """Build a scenario over `source` from the `PILOT_KEYS` among a config's `keys`."""
        return _build(Scenario, keys, source=source, faults=_build(Faults, keys))

    @staticmethod
    def synthetic(kind: str, keys: Mapping[str, Any]) -> "Scenario":
        """Build a Saleh-Valenzuela scenario from `keys`, which an error message calls `kind`."""
        known = [*PAPER_ARRAYS, *LAYOUT_KEYS, *_keys(SalehValenzuela), *PILOT_KEYS]
        for key in keys:
            require_choice(kind, key, known)
        *shapes, spacing = (keys.get(key, value) for key, value in PAPER_ARRAYS.items())
        irs, ms, bs = shapes_of(shapes, spacing, keys)
        arrays = Arrays.of(irs, ms, bs, spacing)
        return Scenario.of(_build(SalehValenzuela, keys, arrays=arrays), keys)

    @property
    def arrays(self) -> Arrays:
        return self.source.arrays

    @cached_property
    def surface(self) -> Surface:
        wiring, schedule = (self.group_size, self.mutual_coupling), (self.x_as, self.combiner_as)
        return Surface.of(self.arrays, *wiring, self.known_station, *schedule)

    @property
    def users(self) -> int:
        """So many consecutive channels of a draw share H_bs."""
        return self.source.users

    @property
    def has_rays(self) -> bool:
        """Whether a draw comes with its true angles, which the oracle and the bound need."""
        is_plain = self.faults == Faults() and self.frames == 1 and not self.surface.keys
        return self.source.has_rays and is_plain

    def split(self, part: str) -> "Scenario":
        """Keep one share of a file's channels. A model's channels are fresh on every draw."""
        if isinstance(self.source, ChannelSet):
            return replace(self, source=self.source.split(part))
        return self

    def draw(self, count: int, generator: Generator, first: int = 0) -> Draw:
        """Draw `count` channels, with pilots and noise. A file is read from channel `first`."""
        L, M, B = (array.size for array in self.arrays)
        side = fork(generator, "effects")
        way, times = None, None
        if self.frames > 1:
            speeds = uniform(fork(side, "speed"), count, 1, within=one_or_each(self.speed, 2))
            way = speeds * torch.arange(1 - self.frames, 1)
            times = (torch.arange(1, self.K_I + 1) * self.frames - 1) // self.K_I
        channels = self.source.draw(count, generator, first, way)
        channels = self._with_element_gains(channels, fork(side, "elements"))
        if self.direct_db is not None:
            channels = self._with_direct(channels, self.direct_db, fork(side, "direct"))

        def signs(*shape: int) -> Tensor:
            return 2 * torch.randint(2, shape, dtype=torch.float64, generator=generator) - 1

        # QPSK is drawn even for DFT pilots, so that a seed gives both the same settings and noise.
        X = torch.view_as_complex(signs(count, M, self.K_P, 2)) / math.sqrt(2 * M)
        if self.x_as is not None:
            X = _random_phases(fork(side, "pilots"), count, self.K_I, M, self.K_P) / math.sqrt(M)
        elif self.pilots == "dft":
            dft = torch.fft.fft(torch.eye(max(M, self.K_P), dtype=X.dtype))
            X = (dft[:M, : self.K_P] / math.sqrt(M)).repeat(count, 1, 1)
        Theta = (signs(count, L, self.K_I) / math.sqrt(L)).to(X.dtype)
        if self.settings == "two-bit":
            turned = uniform(fork(side, "settings"), *Theta.shape) < 0.5
            Theta = torch.where(turned, 1j * Theta, Theta)
        Theta = self.surface.settings(Theta, fork(side, "blocks"))
        shape = (*channels.H_ms.shape[:-2], self.K_I, B, self.K_P)
        noise = normal(generator, *shape, is_complex=True)
        combiner = None
        if self.rf_chains is not None:
            sizes = (*(() if self.combiner_as is None else (self.K_I,)), self.rf_chains, B)
            combiner = _random_phases(fork(side, "combiner"), *sizes) / math.sqrt(B)
        band, impairments = self.source.frequencies, None
        if self.faults:
            impairments = self.faults.setting_gains(Theta, band, self.users, fork(side, "faults"))
        draw = Draw(channels, X, Theta, noise, self.surface, None, band, combiner, impairments)
        draw = draw._replace(times=times)
        if self.settings in TEXTBOOK_SETTINGS:
            fixed = textbook_settings(self.settings, L, self.K_I, channels.H_direct is not None)
            fixed = (fixed.to(X.dtype) / math.sqrt(L)).expand(count, -1, -1)
            is_shared = Theta.stride(0) == 0
            draw = draw._replace(chosen=fixed if is_shared else fixed.contiguous())
        return draw if self.design is None else draw.sending(*self.design)

    def _with_element_gains(self, channels: Channels, generator: Generator) -> Channels:
        """Put the elements' fixed gains into H_bs. Each group of users has its own surface."""
        H_bs, L = channels.H_bs, self.arrays.irs.size
        surfaces = torch.arange(len(H_bs)) // self.users
        if isinstance(self.source, ChannelSet):  # a file has one surface, the same in every draw
            surfaces, generator = surfaces[:1], Generator().manual_seed(0)
        if (gains := self.faults.element_gains(len(surfaces), L, generator)) is None:
            return channels
        H_bs = H_bs * gains[surfaces].view(-1, *[1] * (H_bs.ndim - 2), L)
        return channels._replace(H_bs=H_bs, rays=None, support=None)

    def _with_direct(self, channels: Channels, level_db: float, generator: Generator) -> Channels:
        """Add a direct path, `level_db` above the mean power that random settings reflect."""
        H_bs, H_ms, *_, direct, _ = channels
        if direct is None:
            assert isinstance(self.source, SalehValenzuela)
            ends = self.arrays.bs, self.arrays.ms
            paths = clustered_paths(ends, len(H_ms), generator)
            direct = self.source.matrix(paths, ends, None, generator)
        reflected = kron.abs2(H_bs).mean(-2) * kron.abs2(H_ms).mean(-1)
        wanted = 10 ** (level_db / 10) * reflected.flatten(1).mean(1)
        power = mean_power(direct)
        gain = torch.where(power > 0, wanted.view_as(power) / power, 0).sqrt()
        return channels._replace(H_direct=gain * direct)


def textbook_settings(kind: str, L: int, K_I: int, direct: bool) -> Tensor:
    """Return the first L rows and K_I columns of a DFT or Hadamard matrix, or of identities side
    by side. A direct path takes the first row, so that it can be told from the elements."""
    rows, columns = torch.arange(direct, L + direct).unsqueeze(1), torch.arange(K_I)
    if kind == "dft":
        return phasor(-2 * math.pi * (rows * columns).double() / max(L + direct, K_I))
    if kind == "on-off":
        return rows == columns % (L + direct)
    # Sylvester's matrix has a −1 where row and column share an odd number of bits.
    shared = (rows & columns).unsqueeze(2) >> torch.arange(L.bit_length())
    return 1 - 2 * (shared.sum(2) % 2)


def _random_phases(generator: Generator, *shape: int) -> Tensor:
    """Draw numbers of modulus 1 with uniform phases, as an analog array's phase shifters give."""
    return phasor(2 * math.pi * uniform(generator, *shape))


def _refuse(effect: str, surface_keys: Sequence[str]) -> None:
    """Refuse an effect if any of the keys that rule it out were given."""
    require(not surface_keys, f"{effect} cannot be simulated with {' or '.join(surface_keys)}")


def _keys(kind: Any) -> list[str]:
    """Return the fields of a dataclass that are keys of a config, and not parts built from keys."""
    return [f.name for f in fields(kind) if f.name not in ("arrays", "source", "faults")]


def _build(kind: Any, keys: Mapping[str, Any], **parts: Any) -> Any:
    """Build the dataclass `kind` from its `parts`, and from those of `keys` that are its fields."""
    return kind(**parts, **{key: keys[key] for key in _keys(kind) if key in keys})


PILOT_KEYS = (*_keys(Scenario), *_keys(Faults))  # the keys that apply to any source


def simulate(
    count: int = 1,
    snr_db: float = 20.0,
    *,
    seed: int = 0,
    K_I: int = 10,
    K_P: int = 6,
    irs_shape: Shape = 256,
    ms_shape: Shape = 6,
    bs_shape: Shape = 16,
    spacing: Spacing = 0.5,
    **model: Any,
) -> Simulation:
    """Draw Saleh-Valenzuela channels and pilots. The defaults are the paper's setting.

    `model` takes the other keys of conf/data/synthetic.yaml but `design`: `angles` ("grid",
    "adjacent", "continuous", "sparse", "clustered", "rich", "rayleigh" or "rician"), `settings`
    ("signs", "two-bit", "dft", "hadamard" or "on-off"), `direct_db`, `subcarriers`, `users`,
    `phase_noise_deg` and so on. An SNR of infinity gives noiseless pilots.

    With `frames`, the user moves by `speed` wavelengths from each frame to the next, and the K_I
    settings are spread evenly over the frames. The result's `times` (K_I,) lists each setting's
    frame, and `cascaded_at(frame)` gives the truth of any frame, where `cascaded` is the latest.

    `irs_positions`, `ms_positions`, `bs_positions` and `irs_panels` are as in `estimate_channel`,
    and take the place of a shape. `group_size` wires the elements in groups of G, whose settings
    are random symmetric unitary blocks, and Theta is then (n, L, G, K_I). `mutual_coupling` is a
    scattering matrix (L, L) or "isotropic", and Theta then holds loads of modulus 1. With
    `known_station`, the result's `surface` holds the true H_bs.

    `x_as="per_setting"` draws new pilots of random phases for each setting, and X is then
    (n, K_I, M, K_P). With `rf_chains`, `combiner_as="per_setting"` draws a new combiner for each
    setting, and the result's `combiner` is then (K_I, R, B). The noise enters at the antennas.

    Returns:
        Y, X, Theta, noise_var and the true cascaded channel, each with a first axis of `count`.
        The result's `links` are the true H_bs and H_ms. Its `surface` holds the keywords that
        describe the arrays, the wiring and the schedule, as in
        `estimate_channel(Y, X, Theta, combiner=link.combiner, **link.surface)`.

    Example:
        >>> Y, X, Theta, noise_var, truth = simulate(2, angles="rich", irs_shape=(4, 4), K_I=12)
        >>> tuple(Y.shape), tuple(truth.shape)
        ((2, 12, 16, 6), (2, 96, 16))
    """
    require_count("count", count)
    if snr_db != math.inf:
        require_range("snr_db", snr_db, -300, 300)
    require("design" not in model, "simulate takes no design: it is a key of the data config")
    arrays = dict(zip(PAPER_ARRAYS, (irs_shape, ms_shape, bs_shape, spacing), strict=True))
    scenario = Scenario.synthetic("argument", {"K_I": K_I, "K_P": K_P} | arrays | model)
    require(
        count % scenario.users == 0,
        f"count must be a multiple of users, but they are {count} and {scenario.users}",
    )
    drawn = scenario.draw(count, seeded(seed, "evaluation")).at(snr_db)
    if (y_as := scenario.faults.y_as) is None:
        return drawn
    power = kron.abs2(drawn.Y)
    readings = {"amplitude": power.sqrt(), "power": power, "db": 10 * power.log10()}
    return drawn._replace(Y=readings[y_as])


def pilots_of(
    simulation: Simulation, scenario: Scenario, known_noise: bool, **told: Any
) -> Measurement:
    """Return what a method is given of a simulation, as `estimate_channel` would take it.

    It is told of a direct path that is there, since most methods cannot decide, and of readings
    with no phase. All else is left to it, unless it is among the link's keywords `told`.
    """
    (Y, X, Theta, noise_var, _), arrays, users = simulation, scenario.arrays, scenario.users
    require(len(Y) % users == 0, f"{len(Y)} channels are not whole groups of users={users}")
    known = {name: getattr(simulation, name) for name in ("combiner", "frequencies", "times")}
    known["direct"] = None if simulation.direct is None else True
    if scenario.faults.y_as is not None:
        Y, known["y_as"] = Y.abs(), "amplitude"
    known |= scenario.surface.wiring_keywords(simulation.links.H_bs)
    known |= scenario.surface.schedule_keywords()
    given = Y, X, Theta, noise_var if known_noise else None
    pilots = check_pilots(*given, arrays, 0.5, **known | told)[0]  # the arrays have their spacings
    # Users who share a link that is known have nothing to tell each other.
    return replace(pilots, users=users if pilots.station is None else 1)

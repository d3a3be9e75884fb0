"""Simulated measurements: a `Scenario` gives a random `Draw`, which is received at any SNR.

`__init__.py` defines the model, the axes and the keys. A design is one X and one Theta that are
sent over all channels, in place of random ones.

A `Surface` lists the given keys that go beyond the paper's model: `layout_keys` for positions and
panels, `wiring_keys` for groups and mutual coupling, `schedule_keys` for pilots or combiners that
change with the setting, and `keys` for all of these and `known_station`. A surface with no such key
is called ordinary. `keys_against_a_design` are the wiring keys and `x_as`, which rule out a design.

A drawn diagonal setting has entries of modulus 1/√L. Under mutual coupling, Theta holds the
reflection coefficients of the loads behind the elements, which must have the modulus 1.
`Surface.as_sent` therefore multiplies Theta by `load_scale`: √L under coupling, and otherwise 1.
"""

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
from krosbl_torch.physics.arguments import checked_measurement
from krosbl_torch.physics.arrays import Arrays, Shape, Spacing, one_or_each, phasor
from krosbl_torch.physics.link import Links, Simulation, mean_power
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.simulation.channels import Channels, ChannelSet, SalehValenzuela
from krosbl_torch.simulation.clusters import clustered_paths
from krosbl_torch.simulation.impairments import Faults
from krosbl_torch.simulation.propagation import require_interval
from krosbl_torch.simulation.surfaces import LAYOUT_KEYS, Surface, distinct, shapes_of
from krosbl_torch.simulation.tr38901 import StandardLinks

# These are the arrays of the paper's simulations, which are the defaults of these keys.
PAPER_ARRAYS = {"irs_shape": 256, "ms_shape": 6, "bs_shape": 16, "spacing": 0.5}
RANDOM_SETTINGS = ("signs", "two-bit")  # These are drawn anew for each channel.
# These are fixed matrices, the same for all channels.
TEXTBOOK_SETTINGS = ("dft", "hadamard", "on-off")
Source = SalehValenzuela | ChannelSet | StandardLinks  # The last has the links of 3GPP TR 38.901.


class Draw(NamedTuple):
    """All that is random in a simulation. The same draw can be received at any SNR."""

    channels: Channels  # H_bs, H_ms, and any direct path, walk or true angles
    X: Tensor  # (n, M, K_P), or (n, K_I, M, K_P) with pilots for each setting
    Theta: Tensor  # (n, L, [G,] K_I): the random settings, each of unit norm
    noise: Tensor  # (n, K_I, B, K_P) or (n, F, K_I, B, K_P), of unit variance
    surface: Surface
    design: Sequence[Tensor] | None = None  # an X and a Theta to send in place of the random ones
    frequencies: Tensor | None = None  # (F,)
    combiner: Tensor | None = None  # (R, B), or (K_I, R, B) with one for each setting
    # The factors (n, L, K_I) on Theta at the surface, and (n, [F,] K_I, 1, 1) on Y at the radio.
    impairments: Sequence[Tensor] | None = None
    # (n, L, K_I): settings that are sent in place of Theta. Unlike a design, they may differ
    # between the channels, and they change neither X nor the noise variance.
    chosen: Tensor | None = None
    times: Tensor | None = None  # (K_I,): each setting's frame, in rising order

    def head(self, count: int) -> "Draw":
        """Keep the first `count` channels."""
        selected = trees.take(self, slice(count))
        # These three have no batch axis, so they are restored whole.
        shared = {name: getattr(self, name) for name in ("frequencies", "combiner", "times")}
        return selected._replace(**shared)

    def to(self, device: torch.device) -> "Draw":
        """Move the draw to a device, without a copy for each channel of a tensor that all share."""
        # `distinct` reduces a tensor that was expanded along its first axis to one row.
        return trees.each(lambda tensor: distinct(tensor).to(device).expand(tensor.shape), self)

    def frame(self, index: int, chosen: Tensor | None = None, window: int = 1) -> "Draw":
        """Return the draw for only the `window` frames that end with frame number `index`.

        Those frames hold K of the settings, which keep their noise. If `chosen` (n, L, K) is given,
        it is sent in place of those settings.
        """
        # "Drift" in this message means the impairments that change with the setting.
        require(not (self.design or self.impairments), "single frames take no design and no drift")
        _refuse("a single frame", self.surface.schedule_keys)
        assert self.times is not None
        in_window = (index - window < self.times) & (self.times <= index)
        window_settings = (self.Theta if self.chosen is None else self.chosen)[..., in_window]
        if chosen is None:
            chosen = window_settings
        else:
            chosen = chosen.to(window_settings).expand_as(window_settings)
        return self._replace(
            noise=self.noise[..., in_window, :, :], chosen=chosen, times=self.times[in_window]
        )

    def at(self, snr_db: float | Tensor) -> Simulation:
        """Return the signal that is received at this SNR, together with the true channel.

        For each channel, the noise variance σ² is a reference power divided by the SNR. The
        reference is the mean power that reaches the antennas through the surface, before any
        combiner, under the draw's random X and Theta. For a moving user, it is that of the latest
        frame.

        A design or `chosen` settings do not enter the reference. Their beamforming gain therefore
        raises the received SNR, and elements that are off lower it. A design's total energy does
        not change the SNR, because σ² and the direct path are scaled as they would be for a random
        X and Theta of that energy.
        """
        H_bs, H_ms = self.channels.H_bs, self.channels.H_ms
        direct, walk = self.channels.H_direct, self.channels.walk
        surface = self.surface
        has_pilots_per_setting = "x_as" in surface.schedule_keys
        if self.design:
            X, Theta = self.design
        else:
            X = self.X
            Theta = self.Theta if self.chosen is None else self.chosen
        surface_errors, radio_gains = self.impairments or (1, 1)

        def with_band_axis(tensor: Tensor) -> Tensor:
            """Over a band, insert an axis of size 1 that broadcasts over the subcarriers."""
            return tensor if self.frequencies is None else tensor.unsqueeze(1)

        def receive(H_ms: Tensor, X: Tensor, Theta: Tensor) -> Tensor:
            """Return the noiseless signal (n, [F,] K_I, B, K_P) through the surface."""
            return surface.receive(Links(H_bs, H_ms), X, surface.as_sent(Theta))

        noiseless = receive(H_ms, self.X, self.Theta)
        noise_var = mean_power(noiseless).flatten() * 10 ** (-snr_db / 10)

        # The surface applies `actual_Theta`, while the methods are given the intended Theta.
        actual_Theta = Theta * surface_errors if self.impairments else Theta
        if walk is not None and self.times is not None:
            frames = self.times.unique().tolist()
            by_frame = []
            for frame in frames:
                in_frame = self.times == frame
                frame_X = X[:, in_frame] if has_pilots_per_setting else X
                by_frame.append(receive(walk[:, frame], frame_X, actual_Theta[..., in_frame]))
            noiseless = torch.cat(by_frame, -3)  # along the axis K_I
            H_ms = walk[:, max(frames)]
        elif actual_Theta is not self.Theta:  # Otherwise the reference signal is the result.
            noiseless = receive(H_ms, X, actual_Theta)

        if self.design:
            energy_ratio = kron.energy(Theta) / kron.energy(self.Theta)
            noise_var = noise_var * energy_ratio * kron.energy(X) / kron.energy(self.X)
            if direct is not None:
                direct = direct * with_band_axis(energy_ratio.sqrt().view(-1, 1, 1))
        if direct is not None:
            # `as_sent` multiplies Theta by `load_scale`, so this keeps the path's relative power.
            direct = surface.load_scale * direct
            X_by_setting = X if has_pilots_per_setting else X.unsqueeze(1)
            noiseless = noiseless + direct.unsqueeze(-3) @ with_band_axis(X_by_setting)
        noise_std = with_band_axis(noise_var.sqrt().view(-1, 1, 1, 1))
        Y = (noiseless + noise_std * self.noise) * radio_gains
        # These are the keywords with which `estimate_channel` is told about this surface.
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
            _walk=None if walk is None else (H_bs, walk),  # for the truth of earlier frames
        )

    def sending(self, X: Tensor, Theta: Tensor) -> "Draw":
        """Return the draw with the design X (M, K_P) and Theta (L, K_I) for all channels."""
        _refuse("a design", self.surface.keys_against_a_design)
        design = [matrix.to(self.X.dtype).expand(len(self.X), -1, -1) for matrix in (X, Theta)]
        return self._replace(design=design)


@dataclass(frozen=True)
class Scenario:
    """A source of channels, measured with K_P pilot symbols under each of K_I surface settings.

    Each channel gets pilots and random settings of its own, unless `design` fixes
    X (M, K_P) and Theta (L, K_I) for all. The settings are spread evenly over the `frames`. Only
    the user's link changes between frames: the station's link and a direct path stand still.
    All channels of a draw share the combiner, whether it is fixed or changes with the setting.
    """

    source: Source
    K_I: int = 10
    K_P: int = 6
    design: tuple[Tensor, Tensor] | None = None
    settings: str = "signs"  # one of `RANDOM_SETTINGS` or `TEXTBOOK_SETTINGS`
    pilots: str = "qpsk"  # or "dft"
    direct_db: float | None = None  # the direct path's power over that through the surface
    rf_chains: int | None = None  # the outputs of a combiner with random phases
    frames: int = 1
    speed: Any = 0.0  # in wavelengths a frame: one number, or the range of the users' speeds
    faults: Faults = field(default_factory=Faults)
    group_size: int = 1  # the number G of consecutive elements that are connected
    mutual_coupling: Any = None  # a scattering matrix (L, L), or "isotropic" to compute one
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
        surface = self.surface
        wiring_keys = surface.wiring_keys
        irs_layout_keys = [key for key in surface.layout_keys if key.startswith("irs")]
        if self.design is not None:
            _refuse("a design", surface.keys_against_a_design)
        for key in surface.schedule_keys:
            _refuse(key, wiring_keys)
        if self.settings in TEXTBOOK_SETTINGS:
            group_keys = [key for key in wiring_keys if key == "group_size"]
            _refuse(f'settings="{self.settings}"', group_keys)
        if self.frames > 1:
            _refuse("frames", wiring_keys + [key for key in irs_layout_keys if key == "irs_panels"])
        if isinstance(self.source, SalehValenzuela) and self.source.near_field:
            _refuse("near_field", wiring_keys + irs_layout_keys)
        # No fault is modelled with groups or coupling, and a Y without phase needs an ordinary
        # surface.
        for name, value in vars(self.faults).items():
            if value:
                _refuse(name, surface.keys if name == "y_as" else wiring_keys)

    @staticmethod
    def of(source: Source, keys: Mapping[str, Any]) -> "Scenario":
        """Build a scenario over `source`, from the `keys` that name its fields or its faults."""
        return _build(Scenario, keys, source=source, faults=_build(Faults, keys))

    @staticmethod
    def synthetic(kind: str, keys: Mapping[str, Any]) -> "Scenario":
        """Build a Saleh-Valenzuela scenario from `keys`.

        `kind` is the word for a key in the error message about an unknown one, such as "argument".
        """
        known = [*PAPER_ARRAYS, *LAYOUT_KEYS, *_keys(SalehValenzuela), *MEASUREMENT_KEYS]
        for key in keys:
            require_choice(kind, key, known)
        *shapes, spacing = (keys.get(key, value) for key, value in PAPER_ARRAYS.items())
        # An array that the keys give by positions or panels replaces the array of that shape.
        irs, ms, bs = shapes_of(shapes, spacing, keys)
        arrays = Arrays.of(irs, ms, bs, spacing)
        return Scenario.of(_build(SalehValenzuela, keys, arrays=arrays), keys)

    @property
    def arrays(self) -> Arrays:
        """The arrays of the surface, the user and the station."""
        return self.source.arrays

    @cached_property
    def surface(self) -> Surface:
        """The surface that this scenario's keys describe. Building it checks those keys."""
        return Surface.of(
            self.arrays,
            self.group_size,
            self.mutual_coupling,
            self.known_station,
            self.x_as,
            self.combiner_as,
        )

    @property
    def users(self) -> int:
        """The number of consecutive channels of a draw that share one H_bs."""
        return self.source.users

    @property
    def has_rays(self) -> bool:
        """Whether a draw comes with the true angles and gains of its paths.

        The Cramér-Rao bound needs them, and so does "oracle", least squares on the true angles.
        """
        is_plain = self.faults == Faults() and self.frames == 1 and not self.surface.keys
        return self.source.has_rays and is_plain

    def split(self, part: str) -> "Scenario":
        """Keep the "train", "validation" or "test" part of a file's channels, or "all".

        A file's channels are a `ChannelSet`. A random model needs no split, since its channels are
        new in every draw.
        """
        if isinstance(self.source, ChannelSet):
            return replace(self, source=self.source.split(part))
        return self

    def draw(self, count: int, generator: Generator, first: int = 0) -> Draw:
        """Draw `count` channels, with pilots and noise. A file is read from channel `first`."""
        L, _, B = (array.size for array in self.arrays)
        effects = fork(generator, "effects")
        trajectory, times = None, None
        if self.frames > 1:
            speeds = uniform(fork(effects, "speed"), count, 1, within=one_or_each(self.speed, 2))
            # This is each user's position (n, frames) in wavelengths, with 0 in the last frame.
            trajectory = speeds * torch.arange(1 - self.frames, 1)
            # The settings are spread evenly, and the last one is always in the last frame.
            times = (torch.arange(1, self.K_I + 1) * self.frames - 1) // self.K_I
        channels = self.source.draw(count, generator, first, trajectory)
        channels = self._with_element_gains(channels, fork(effects, "elements"))
        if self.direct_db is not None:
            channels = self._with_direct(channels, self.direct_db, fork(effects, "direct"))

        X = self._draw_pilots(count, generator, effects)
        Theta = self._draw_settings(count, generator, effects)
        shape = (*channels.H_ms.shape[:-2], self.K_I, B, self.K_P)
        noise = normal(generator, *shape, is_complex=True)

        combiner = None
        if self.rf_chains is not None:
            settings_axis = () if self.combiner_as is None else (self.K_I,)
            phases = _random_phases(fork(effects, "combiner"), *settings_axis, self.rf_chains, B)
            combiner = phases / math.sqrt(B)
        frequencies = self.source.frequencies
        impairments = None
        if self.faults:  # This is false if the only faults are the elements' fixed gains.
            fault_generator = fork(effects, "faults")
            impairments = self.faults.setting_gains(Theta, frequencies, self.users, fault_generator)

        # Textbook settings are sent in place of the random Theta, which still sets the noise level.
        chosen = None
        if self.settings in TEXTBOOK_SETTINGS:
            fixed = textbook_settings(self.settings, L, self.K_I, channels.H_direct is not None)
            fixed = (fixed.to(X.dtype) / math.sqrt(L)).expand(count, -1, -1)
            # `chosen` gets the memory layout of the random Theta. That is one expanded matrix if
            # `Surface.settings` has let all channels share Theta, and otherwise a copy for each.
            is_shared = Theta.stride(0) == 0
            chosen = fixed if is_shared else fixed.contiguous()
        draw = Draw(
            channels,
            X,
            Theta,
            noise,
            self.surface,
            frequencies=frequencies,
            combiner=combiner,
            impairments=impairments,
            chosen=chosen,
            times=times,
        )
        return draw if self.design is None else draw.sending(*self.design)

    def _draw_pilots(self, count: int, generator: Generator, effects: Generator) -> Tensor:
        """Draw X (n, [K_I,] M, K_P), whose entries have the modulus 1/√M."""
        M = self.arrays.ms.size
        # QPSK pilots are always drawn, so that a seed gives the same settings and noise for every
        # kind of pilots.
        signs = _random_signs(generator, count, M, self.K_P, 2)  # the real and imaginary parts
        qpsk = torch.view_as_complex(signs) / math.sqrt(2 * M)
        if self.x_as is not None:
            phases = _random_phases(fork(effects, "pilots"), count, self.K_I, M, self.K_P)
            return phases / math.sqrt(M)
        if self.pilots == "dft":
            dft = torch.fft.fft(torch.eye(max(M, self.K_P), dtype=qpsk.dtype))
            return (dft[:M, : self.K_P] / math.sqrt(M)).repeat(count, 1, 1)
        return qpsk

    def _draw_settings(self, count: int, generator: Generator, effects: Generator) -> Tensor:
        """Draw random settings (n, L, [G,] K_I), each of unit norm."""
        L = self.arrays.irs.size
        Theta = (_random_signs(generator, count, L, self.K_I) / math.sqrt(L)).to(torch.complex128)
        if self.settings == "two-bit":
            is_imaginary = uniform(fork(effects, "settings"), *Theta.shape) < 0.5
            Theta = torch.where(is_imaginary, 1j * Theta, Theta)
        # If the elements are wired in groups, this replaces Theta by random unitary blocks.
        return self.surface.settings(Theta, fork(effects, "blocks"))

    def _with_element_gains(self, channels: Channels, generator: Generator) -> Channels:
        """Multiply each column of H_bs by that element's fixed faulty gain, if there are any.

        Each group of users has its own surface. The true paths (`rays`) and their grid points
        (`support`) no longer describe the result, so they are dropped.
        """
        H_bs = channels.H_bs
        L = self.arrays.irs.size
        surfaces = torch.arange(len(H_bs)) // self.users  # the index of each channel's surface
        if isinstance(self.source, ChannelSet):  # a file has one surface, the same in every draw
            surfaces = surfaces[:1]
            generator = Generator().manual_seed(0)
        if (gains := self.faults.element_gains(len(surfaces), L, generator)) is None:
            return channels
        H_bs = H_bs * gains[surfaces].view(-1, *[1] * (H_bs.ndim - 2), L)
        return channels._replace(H_bs=H_bs, rays=None, support=None)

    def _with_direct(self, channels: Channels, level_db: float, generator: Generator) -> Channels:
        """Add a direct path, `level_db` above the mean power that random settings reflect.

        A file's own direct path is rescaled. For a random model, a clustered one is drawn.
        """
        H_bs, H_ms, direct = channels.H_bs, channels.H_ms, channels.H_direct
        if direct is None:
            assert isinstance(self.source, SalehValenzuela)
            arrays = self.arrays.bs, self.arrays.ms  # receiver and sender; neither is the surface
            paths = clustered_paths(arrays, len(H_ms), generator)
            direct = self.source.matrix(paths, arrays, surface_index=None, generator=generator)
        # This is the mean power of the cascaded channel through each element, (n, [F,] L).
        reflected = kron.abs2(H_bs).mean(-2) * kron.abs2(H_ms).mean(-1)
        wanted_power = 10 ** (level_db / 10) * reflected.flatten(1).mean(1)
        power = mean_power(direct)
        gain = torch.where(power > 0, wanted_power.view_as(power) / power, 0).sqrt()
        return channels._replace(H_direct=gain * direct)


def textbook_settings(kind: str, L: int, K_I: int, direct: bool) -> Tensor:
    """Return settings (L, K_I) of the `kind` "dft", "hadamard" or "on-off".

    They are the first L rows and K_I columns of a DFT matrix, of a Hadamard matrix, or of identity
    matrices placed side by side. With a `direct` path, rows 1 to L are used, and row 0 is skipped.
    Row 0 is constant under "dft" and "hadamard", and skipping it under "on-off" gives a setting
    with all elements off. Otherwise the direct path could not be separated from the elements.
    """
    rows = torch.arange(direct, L + direct).unsqueeze(1)
    columns = torch.arange(K_I)
    if kind == "dft":
        return phasor(-2 * math.pi * (rows * columns).double() / max(L + direct, K_I))
    if kind == "on-off":
        return rows == columns % (L + direct)
    # Sylvester's matrix has a −1 where row and column share an odd number of bits.
    # The shift brings each bit to the lowest place in turn, so the sum has the parity of the bits.
    shared_bits = (rows & columns).unsqueeze(2) >> torch.arange(L.bit_length())
    return 1 - 2 * (shared_bits.sum(2) % 2)


def _random_signs(generator: Generator, *shape: int) -> Tensor:
    """Draw −1 and 1 with equal probability, in double precision."""
    return 2 * torch.randint(2, shape, dtype=torch.float64, generator=generator) - 1


def _random_phases(generator: Generator, *shape: int) -> Tensor:
    """Draw numbers of modulus 1 with uniform phases, as an analog array's phase shifters give."""
    return phasor(2 * math.pi * uniform(generator, *shape))


def _refuse(effect: str, surface_keys: Sequence[str]) -> None:
    """Refuse an effect if any of the keys that rule it out were given."""
    require(not surface_keys, f"{effect} cannot be simulated with {' or '.join(surface_keys)}")


def _keys(kind: Any) -> list[str]:
    """Return the fields of a dataclass that are keys of a config.

    The three fields that are left out hold objects, which are themselves built from keys.
    """
    return [f.name for f in fields(kind) if f.name not in ("arrays", "source", "faults")]


def _build(kind: Any, keys: Mapping[str, Any], **objects: Any) -> Any:
    """Build the dataclass `kind` from `objects`, and from those of `keys` that are its fields."""
    return kind(**objects, **{key: keys[key] for key in _keys(kind) if key in keys})


# These keys describe the measurement and not the channel, so they apply to any source.
MEASUREMENT_KEYS = (*_keys(Scenario), *_keys(Faults))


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
    """Simulate measurements of Saleh-Valenzuela channels. The defaults are the paper's parameters.

    `model` takes the other keys of conf/data/synthetic.yaml but `design`: `angles` ("grid",
    "adjacent", "continuous", "sparse", "clustered", "rich", "rayleigh" or "rician"), `settings`
    ("signs", "two-bit", "dft", "hadamard" or "on-off"), `direct_db`, `subcarriers`, `users`,
    `phase_noise_deg` and so on. An SNR of infinity gives a noiseless Y.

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
        describe the arrays, the wiring and the schedule. For a result `link`, they are passed as in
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
    # A seed has several independent streams of random numbers, and this is the one for evaluation.
    generator = seeded(seed, "evaluation")
    drawn = scenario.draw(count, generator).at(snr_db)
    if (y_as := scenario.faults.y_as) is None:  # `y_as` is the scale of a Y that has no phase.
        return drawn
    power = kron.abs2(drawn.Y)
    readings = {"amplitude": power.sqrt(), "power": power, "db": 10 * power.log10()}
    return drawn._replace(Y=readings[y_as])


def measurement_of(
    simulation: Simulation, scenario: Scenario, known_noise: bool, **overrides: Any
) -> Measurement:
    """Return the measurement that a method is given, checked as `estimate_channel` checks it.

    The measurement states that there is a direct path if there is one, since most methods cannot
    detect it. It also states if Y has no phase, and it describes the surface's wiring and schedule.
    It holds the noise variance only with `known_noise`. `overrides` are further keywords of
    `estimate_channel`, which take precedence.
    """
    Y, X, Theta, noise_var, _ = simulation
    arrays, users = scenario.arrays, scenario.users
    require(len(Y) % users == 0, f"{len(Y)} channels are not whole groups of users={users}")
    keywords = {name: getattr(simulation, name) for name in ("combiner", "frequencies", "times")}
    # With direct=None, the methods that can detect a direct path decide from Y if there is one.
    keywords["direct"] = None if simulation.direct is None else True
    if scenario.faults.y_as is not None:
        Y = Y.abs()
        keywords["y_as"] = "amplitude"
    keywords |= scenario.surface.wiring_keywords(simulation.links.H_bs)
    keywords |= scenario.surface.schedule_keywords()
    tensors = Y, X, Theta, noise_var if known_noise else None
    # The spacing of 0.5 is not used, since `arrays` holds the true spacings. The discarded results
    # are the batch shape and the dtype.
    measurement, *_ = checked_measurement(*tensors, arrays, 0.5, **keywords | overrides)
    # Users share only H_bs. If H_bs is known (`station`), estimating them jointly gains nothing.
    return replace(measurement, users=users if measurement.station is None else 1)

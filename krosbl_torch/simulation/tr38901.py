"""Links of the standard model 3GPP TR 38.901, drawn by Sionna.

The surface takes the place of the standard's base station. Our station (BS) and user (MS) are both
terminals of the standard, and our station always has a line of sight. Sionna's names therefore have
`bs` for the surface, and `ut` (user terminal) for either terminal.
"""

import importlib
import math
import threading
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from krosbl_torch.core.errors import KroSBLError, require_choice, require_count, require_memory
from krosbl_torch.core.streams import fork, uniform
from krosbl_torch.physics.arrays import Array, Arrays
from krosbl_torch.simulation.channels import Channels
from krosbl_torch.simulation.propagation import SPEED_OF_LIGHT


class _Environment(NamedTuple):
    """One of the standard's deployment scenarios, with the geometry that is used for it here."""

    indoor: bool  # True for the standard's indoor hotspot (InH), False for its urban micro (UMi)
    carrier: float  # in Hz
    heights: tuple[float, float]  # of the surface and of a terminal, in metres
    distances: tuple[float, float]  # the range of a terminal's distance along the ground, in metres


_STREET = _Environment(indoor=False, carrier=28e9, heights=(10.0, 1.5), distances=(20.0, 80.0))
_OFFICE = _Environment(indoor=True, carrier=3.5e9, heights=(3.0, 1.0), distances=(5.0, 25.0))
# Each `kind` of links is an environment, and whether the user has a line of sight to the surface.
KINDS = {
    "street_los": (_STREET, True),
    "street_nlos": (_STREET, False),
    "office": (_OFFICE, True),
}
# A terminal is placed in a sector of this total width in azimuth, centred in front of the surface.
_SECTOR = math.radians(120)
# Sionna holds several copies of every ray for every pair of antennas. This estimate of their memory
# serves only to refuse arrays that are too large.
_BYTES_PER_ANTENNA_PAIR = 30_000
_SIONNA_LOCK = threading.Lock()  # Sionna draws from one generator, which all threads share.


@dataclass(frozen=True)
class StandardLinks:
    """Narrowband links at unit mean power, with new positions of the terminals for each link."""

    arrays: Arrays
    kind: str  # a key of `KINDS`
    users: int = 1  # Each group of this many consecutive channels shares one H_bs.

    # A `Scenario` reads these attributes from every source of channels. They say that these links
    # come with no true angles, no band and no direct path.
    has_rays = False
    frequencies = None
    H_direct = None
    # An evaluation of methods draws only this many channels at a time, because each one is slow.
    block = 16

    def __post_init__(self) -> None:
        require_choice("kind of 3GPP links", self.kind, KINDS)
        require_count("users", self.users)
        L, M, B = (array.size for array in self.arrays)
        require_memory(
            _BYTES_PER_ANTENNA_PAIR * L * max(M, B), "Sionna's rays", "use smaller arrays"
        )
        _sionna()  # This raises an error now if Sionna is not installed.

    @property
    def version(self) -> str:
        """Sionna's version, since another may draw other links from the same seed."""
        return _sionna().__version__

    def draw(
        self, count: int, generator: Generator, first: int = 0, trajectory: Tensor | None = None
    ) -> Channels:
        """Draw `count` channels: H_bs (n, B, L), H_ms (n, L, M), and with a `trajectory` the walk.

        The positions in each user's `trajectory` (n, T) must be equally spaced. `first` is not used
        here, and exists because all sources share this signature.
        """
        irs, ms, bs = self.arrays
        environment, has_line_of_sight = KINDS[self.kind]
        # Each link has a seed of its own, which makes it cacheable. A group of users takes the
        # station's seed of its first user.
        seeds = torch.randint(2**32, (count, 2), generator=generator)
        first_users = torch.arange(count) // self.users * self.users
        station_seeds = seeds[first_users, 0].tolist()
        user_seeds = seeds[:, 1].tolist()
        # `_link` and `_walk` are `_draw_link` with a cache. The station always has a line of sight
        # (True), and its antennas have the standard's directional pattern "38.901".
        to_surface = [_link(environment, True, irs, bs, "38.901", seed) for seed in station_seeds]
        # By reciprocity, H_bs is the transpose of that link's only frame.
        H_bs = [matrices[0].T for matrices in to_surface]
        # These are each user's arguments of `_draw_link`. A user's antennas are omnidirectional.
        user_arguments = [
            (environment, has_line_of_sight, irs, ms, "omni", seed) for seed in user_seeds
        ]
        if trajectory is None:
            H_ms = torch.cat([_link(*arguments) for arguments in user_arguments])
            return Channels(torch.stack(H_bs), H_ms).normalised()
        frames = trajectory.shape[1]
        # The last position is 0, so the one before gives each user's move in one frame.
        steps = trajectory[:, -2].abs().tolist()
        walk_bytes = _BYTES_PER_ANTENNA_PAIR * irs.size * ms.size * frames
        require_memory(walk_bytes, "a walk", "use fewer frames")
        walks = [
            _walk(*arguments, frames, step)
            for arguments, step in zip(user_arguments, steps, strict=True)
        ]
        walk = torch.stack(walks)
        return Channels(torch.stack(H_bs), walk[:, -1], walk=walk).normalised()


def _draw_link(
    environment: _Environment,
    has_line_of_sight: bool,
    surface: Array,
    terminal: Array,
    pattern: str,
    seed: int,
    frames: int = 1,
    step: float = 0.0,
) -> Tensor:
    """Draw the matrices (frames, L, Q) from a terminal of Q antennas to the surface.

    The terminal faces the surface from a random point within `_SECTOR`, and moves along the ground
    by `step` wavelengths a frame. `pattern` is Sionna's name for the pattern of its antennas.
    """
    models = _sionna().phy.channel.tr38901
    common = {"carrier_frequency": environment.carrier, "precision": "single", "device": "cpu"}

    def panel(array: Array, pattern: str) -> Any:
        """Return Sionna's form of an array, with a single, vertical polarisation."""
        vertical, horizontal = np.broadcast_to(array.spacing, 2).tolist()
        spacings = {"vertical_spacing": vertical, "horizontal_spacing": horizontal}
        return models.AntennaArray(*_sides(array), "single", "V", pattern, **spacings, **common)

    def point(*coordinates: float) -> Tensor:
        """Return three coordinates as (1, 1, 3), for a batch of one terminal or base station."""
        return torch.tensor([[coordinates]], dtype=torch.float32)

    # Sionna's generator is seeded directly and restored afterwards, because setting Sionna's
    # `config.seed` would reseed torch too.
    with _SIONNA_LOCK, ExitStack() as stack:
        generator = _sionna().phy.config.torch_rng("cpu")
        stack.callback(generator.set_state, generator.get_state())
        generator.manual_seed(seed)
        # UMi requires a model of the loss from outdoors to indoors, although its terminals here are
        # outdoors. Path loss and shadowing are off, since each link is scaled to unit power.
        model = (models.InH if environment.indoor else models.UMi)(
            **common | ({} if environment.indoor else {"o2i_model": "low"}),
            ut_array=panel(terminal, pattern),
            bs_array=panel(surface, "38.901"),
            direction="uplink",
            enable_pathloss=False,
            enable_shadow_fading=False,
            spec_version="19.2",  # the version of TR 38.901
        )
        distance = uniform(generator, within=environment.distances).item()
        azimuth = _SECTOR * (uniform(generator).item() - 0.5)
        x, y = distance * math.cos(azimuth), distance * math.sin(azimuth)
        heading = 2 * math.pi * uniform(fork(generator, "motion")).item()
        speed = step * SPEED_OF_LIGHT / environment.carrier  # in m/s, at one frame a second
        surface_height, terminal_height = environment.heights
        # An orientation is a bearing, a downtilt and a slant. `in_state` says who is indoors.
        model.set_topology(
            ut_loc=point(x, y, terminal_height),
            bs_loc=point(0, 0, surface_height),
            ut_orientations=point(azimuth + math.pi, 0, 0),
            bs_orientations=point(0, 0, 0),
            ut_velocities=point(speed * math.cos(heading), speed * math.sin(heading), 0),
            in_state=torch.tensor([[environment.indoor]]),
            los=has_line_of_sight,
        )
        clusters, _ = model(num_time_samples=frames, sampling_frequency=1.0)
    # `clusters` is (1, 1, L, 1, Q, clusters, frames). The delays are dropped, so the narrowband
    # link is the sum over the clusters. Sionna numbers each array's elements column after column,
    # and the permutation below numbers them row after row.
    matrix = clusters.sum(-2).view(*_sides(surface)[::-1], *_sides(terminal)[::-1], frames)
    # The frames are reversed, so that the last is the link that this seed gives with no motion.
    return matrix.permute(4, 1, 0, 3, 2).reshape(frames, surface.size, terminal.size).flip(0)


# An evaluation needs the same links for each method and each SNR, so they are cached. The links of
# a moving user are larger, so fewer of them are kept.
_link = lru_cache(maxsize=2048)(_draw_link)
_walk = lru_cache(maxsize=128)(_draw_link)


def _sides(array: Array) -> tuple[int, ...]:
    """Return the rows and the columns. A linear array is one row."""
    return (1, *array.shape)[-2:]


@cache
def _sionna() -> Any:
    """Import Sionna on first use, or say how to install it."""
    try:
        with torch.random.fork_rng(range(torch.cuda.device_count())):  # the import reseeds torch
            importlib.import_module("sionna.phy.channel.tr38901")
    except ImportError as error:
        raise KroSBLError(
            f"3GPP links are drawn by Sionna, which cannot be imported ({error}). Install the "
            "extra `tr38901`: pip install '.[tr38901]' in a checkout, or pip install sionna-no-rt"
        ) from None
    return importlib.import_module("sionna")

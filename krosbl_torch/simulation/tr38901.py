"""Links of the standard model 3GPP TR 38.901, drawn by Sionna.

The surface takes the place of the standard's base station. Our BS and our MS are both its
terminals, and the BS always has a line of sight.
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
from krosbl_torch.simulation.propagation import LIGHT


class _Place(NamedTuple):
    indoor: bool  # the standard's InH, or else its UMi
    carrier: float  # in Hz
    heights: tuple[float, float]  # of the surface and of a terminal, in metres
    distances: tuple[float, float]  # the range of a terminal's distance, along the ground


_STREET = _Place(False, 28e9, (10.0, 1.5), (20.0, 80.0))
_OFFICE = _Place(True, 3.5e9, (3.0, 1.0), (5.0, 25.0))
KINDS = {  # the place, and whether the MS has a line of sight
    "street_los": (_STREET, True),
    "street_nlos": (_STREET, False),
    "office": (_OFFICE, True),
}
_SECTOR = math.radians(120)
_BYTES_A_PAIR = 30_000  # Sionna holds every ray for every pair of antennas, several times over
_SIONNA_LOCK = threading.Lock()  # Sionna draws from one generator, which all threads share


@dataclass(frozen=True)
class StandardLinks:
    """Narrowband links at unit mean power, with the terminals in new places for each."""

    arrays: Arrays
    kind: str
    users: int = 1  # so many consecutive channels share H_bs

    has_rays = False
    frequencies = None
    H_direct = None
    block = 16  # the channels that a comparison draws at a time: each is slow

    def __post_init__(self) -> None:
        require_choice("kind of 3GPP links", self.kind, KINDS)
        require_count("users", self.users)
        L, M, B = (array.size for array in self.arrays)
        require_memory(_BYTES_A_PAIR * L * max(M, B), "Sionna's rays", "use smaller arrays")
        _sionna()

    @property
    def version(self) -> str:
        """Sionna's version, since another may draw other links from the same seed."""
        return _sionna().__version__

    def draw(
        self, count: int, generator: Generator, first: int = 0, way: Tensor | None = None
    ) -> Channels:
        """Draw `count` channels, as `SalehValenzuela.draw` does. A way's steps must be equal."""
        irs, ms, bs = self.arrays
        place, in_sight = KINDS[self.kind]
        seeds = torch.randint(2**32, (count, 2), generator=generator)
        stations = seeds[torch.arange(count) // self.users * self.users, 0]
        H_bs = [_link(place, True, irs, bs, "38.901", s)[0].T for s in stations.tolist()]
        users = [(place, in_sight, irs, ms, "omni", s) for s in seeds[:, 1].tolist()]
        if way is None:
            H_ms = torch.cat([_link(*user) for user in users])
            return Channels(torch.stack(H_bs), H_ms).normalised()
        frames, steps = way.shape[1], way[:, -2].abs().tolist()
        require_memory(_BYTES_A_PAIR * irs.size * ms.size * frames, "a walk", "use fewer frames")
        walk = torch.stack([_walk(*u, frames, step) for u, step in zip(users, steps, strict=True)])
        return Channels(torch.stack(H_bs), walk[:, -1], walk=walk).normalised()


def _draw_link(
    place: _Place,
    in_sight: bool,
    surface: Array,
    terminal: Array,
    pattern: str,
    seed: int,
    frames: int = 1,
    step: float = 0.0,
) -> Tensor:
    """Draw the matrices (frames, L, Q) from a terminal that faces the surface from within its
    sector, and moves along the ground by `step` wavelengths a frame."""
    models = _sionna().phy.channel.tr38901
    common = {"carrier_frequency": place.carrier, "precision": "single", "device": "cpu"}

    def panel(array: Array, pattern: str) -> Any:
        vertical, horizontal = np.broadcast_to(array.spacing, 2).tolist()
        spacings = {"vertical_spacing": vertical, "horizontal_spacing": horizontal}
        return models.AntennaArray(*_sides(array), "single", "V", pattern, **spacings, **common)

    def point(*coordinates: float) -> Tensor:
        return torch.tensor([[coordinates]], dtype=torch.float32)

    # Seed Sionna's one generator, and restore it after. Its `config.seed` would reseed torch too.
    with _SIONNA_LOCK, ExitStack() as stack:
        generator = _sionna().phy.config.torch_rng("cpu")
        stack.callback(generator.set_state, generator.get_state())
        generator.manual_seed(seed)
        model = (models.InH if place.indoor else models.UMi)(
            **common | ({} if place.indoor else {"o2i_model": "low"}),
            ut_array=panel(terminal, pattern),
            bs_array=panel(surface, "38.901"),
            direction="uplink",
            enable_pathloss=False,
            enable_shadow_fading=False,
            spec_version="19.2",
        )
        distance = uniform(generator, within=place.distances).item()
        azimuth = _SECTOR * (uniform(generator).item() - 0.5)
        x, y = distance * math.cos(azimuth), distance * math.sin(azimuth)
        heading = 2 * math.pi * uniform(fork(generator, "motion")).item()
        speed = step * LIGHT / place.carrier  # in m/s, at one frame a second
        model.set_topology(
            ut_loc=point(x, y, place.heights[1]),
            bs_loc=point(0, 0, place.heights[0]),
            ut_orientations=point(azimuth + math.pi, 0, 0),
            bs_orientations=point(0, 0, 0),
            ut_velocities=point(speed * math.cos(heading), speed * math.sin(heading), 0),
            in_state=torch.tensor([[place.indoor]]),
            los=in_sight,
        )
        clusters, _ = model(num_time_samples=frames, sampling_frequency=1.0)
    # Sionna numbers the elements column after column.
    matrix = clusters.sum(-2).view(*_sides(surface)[::-1], *_sides(terminal)[::-1], frames)
    # Walked backwards, the way ends at the link of a terminal that stands still.
    return matrix.permute(4, 1, 0, 3, 2).reshape(frames, surface.size, terminal.size).flip(0)


# A comparison asks again for each method and each SNR. Walks are larger, so fewer are kept.
_link, _walk = (lru_cache(maxsize=size)(_draw_link) for size in (2048, 128))


def _sides(array: Array) -> tuple[int, ...]:
    """Return the rows and the columns. A linear array is one row."""
    return (1, *array.shape)[-2:]


@cache
def _sionna() -> Any:
    try:
        with torch.random.fork_rng(range(torch.cuda.device_count())):  # the import reseeds torch
            importlib.import_module("sionna.phy.channel.tr38901")
    except ImportError as error:
        raise KroSBLError(
            f"3GPP links are drawn by Sionna, which cannot be imported ({error}). Install the "
            "extra `tr38901`: pip install '.[tr38901]' in a checkout, or pip install sionna-no-rt"
        ) from None
    return importlib.import_module("sionna")

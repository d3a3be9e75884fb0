"""Simulated pilots over a source of channels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from krosbl_torch import kron
from krosbl_torch.channel import link
from krosbl_torch.channel.arrays import Arrays, Shape
from krosbl_torch.channel.models import Channels, ChannelSet, SalehValenzuela
from krosbl_torch.errors import require, require_choice, require_count, require_range

STREAMS = ("train", "validation", "test", "evaluation", "design")


def seeded(seed: int, stream: str, *position: int) -> Generator:
    """Return a generator that shares nothing with those of other seeds, streams or positions."""
    require_count("seed", seed, 0)
    sequence = np.random.SeedSequence(seed, spawn_key=(STREAMS.index(stream), *position))
    return Generator().manual_seed(int(sequence.generate_state(1)[0]))


class Simulation(NamedTuple):
    """A batch of channels and the pilots received over them."""

    Y: Tensor  # (n, K_I, B, K_P)
    X: Tensor  # (n, M, K_P)
    Theta: Tensor  # (n, L, K_I)
    noise_var: Tensor  # (n,)
    cascaded: Tensor  # (n, M·B, L): the truth


class Draw(NamedTuple):
    """All that is random in a simulation. The same draw can be heard at any SNR."""

    channels: Channels
    X: Tensor  # (n, M, K_P)
    Theta: Tensor  # (n, L, K_I)
    noise: Tensor  # (n, K_I, B, K_P), of unit variance
    design: Sequence[Tensor] | None = None  # an X and a Theta to send in place of the random ones

    def head(self, count: int) -> "Draw":
        """Keep the first `count` channels."""

        def cut(value: Any) -> Any:
            if isinstance(value, Tensor) or value is None:
                return None if value is None else value[:count]
            return getattr(value, "_make", list)(map(cut, value))

        return cut(self)

    def at(self, snr_db: float | Tensor) -> Simulation:
        """Receive the pilots with σ² = each channel's mean noiseless |Y|² over the SNR.

        A design meets the noise that random pilots of its power would, so it keeps whatever
        power it gains by aiming.
        """
        H_bs, H_ms = self.channels[:2]
        X, Theta = self.design or (self.X, self.Theta)
        clean = link.receive(H_bs, H_ms, self.X, self.Theta)
        noise_var = kron.energy(clean) / clean.shape[1:].numel() * 10 ** (-snr_db / 10)
        if self.design is not None:
            clean = link.receive(H_bs, H_ms, X, Theta)
            for own, random in ((X, self.X), (Theta, self.Theta)):
                noise_var = noise_var * kron.energy(own) / kron.energy(random)
        Y = clean + noise_var.sqrt().view(-1, 1, 1, 1) * self.noise
        return Simulation(Y, X, Theta, noise_var, link.cascade(H_bs, H_ms))

    def sending(self, X: Tensor, Theta: Tensor) -> "Draw":
        """Send one X (M, K_P) and one Theta (L, K_I) over all channels."""
        design = [matrix.to(self.X.dtype).expand(len(self.X), -1, -1) for matrix in (X, Theta)]
        return self._replace(design=design)


@dataclass(frozen=True)
class Scenario:
    """A source of channels, sounded with K_P pilots under each of K_I surface settings.

    Each channel gets random QPSK pilots and ±1 settings of its own, unless `design` fixes
    X (M, K_P) and Theta (L, K_I) for all.
    """

    source: SalehValenzuela | ChannelSet
    K_I: int = 10
    K_P: int = 6
    design: tuple[Tensor, Tensor] | None = None

    def __post_init__(self) -> None:
        require_count("K_I", self.K_I)
        require_count("K_P", self.K_P)
        if self.design is not None:
            found = [tuple(matrix.shape) for matrix in self.design]
            wanted = [(self.arrays.ms.size, self.K_P), (self.arrays.irs.size, self.K_I)]
            require(
                found == wanted,
                f"the design's X and Theta are {found}, but (M, K_P) and (L, K_I) are {wanted}",
            )

    @property
    def arrays(self) -> Arrays:
        return self.source.arrays

    def split(self, part: str) -> "Scenario":
        """Keep one share of a file's channels. A model's channels are fresh on every draw."""
        if isinstance(self.source, ChannelSet):
            return replace(self, source=self.source.split(part))
        return self

    def draw(self, count: int, generator: Generator, first: int = 0) -> Draw:
        L, M, B = (array.size for array in self.arrays)
        channels = self.source.draw(count, generator, first)

        def signs(*shape: int) -> Tensor:
            return 2 * torch.randint(2, shape, dtype=torch.float64, generator=generator) - 1

        X = torch.view_as_complex(signs(count, M, self.K_P, 2)) / math.sqrt(2 * M)
        Theta = (signs(count, L, self.K_I) / math.sqrt(L)).to(X.dtype)
        noise = torch.randn(count, self.K_I, B, self.K_P, dtype=X.dtype, generator=generator)
        draw = Draw(channels, X, Theta, noise)
        return draw if self.design is None else draw.sending(*self.design)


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
    spacing: float | Sequence[float] = 0.5,
    **model: Any,
) -> Simulation:
    """Draw Saleh-Valenzuela channels and pilots. The defaults are the paper's setting.

    `model` takes P_ms, P_bs, angles ("grid", "adjacent" or "continuous"), N and sector.
    An SNR of infinity gives noiseless pilots.
    """
    require_count("count", count)
    if snr_db != math.inf:
        require_range("snr_db", snr_db, -300, 300)
    for name in model:
        require_choice("argument", name, [field.name for field in fields(SalehValenzuela)[1:]])
    source = SalehValenzuela(Arrays.of(irs_shape, ms_shape, bs_shape, spacing), **model)
    return Scenario(source, K_I, K_P).draw(count, seeded(seed, "evaluation")).at(snr_db)

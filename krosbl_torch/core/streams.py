"""Independent random streams, so that a seed always means the same channels."""

import hashlib
from collections.abc import Sequence

import numpy as np
import torch
from torch import Generator, Tensor

from krosbl_torch.core.errors import require_count

# The uses of random numbers that must be independent under one seed. "evaluation" gives the
# channels of `simulate` and of comparisons between methods, and "design" the initial values of
# learned pilots and settings. A name's index enters its seed, so the order must not change.
STREAMS = ("train", "validation", "test", "evaluation", "design")


def seeded(seed: int, stream: str, *position: int) -> Generator:
    """Return a generator that is independent of those of other seeds, streams or positions.

    `stream` is one of `STREAMS`. `position` numbers the draws within it, as the index of a batch
    does.
    """
    require_count("seed", seed, 0)
    sequence = np.random.SeedSequence(seed, spawn_key=(STREAMS.index(stream), *position))
    return Generator().manual_seed(int(sequence.generate_state(1)[0]))


def fork(generator: Generator, purpose: str) -> Generator:
    """Return a new generator that is seeded by `purpose` and by the state of `generator`.

    `generator` is not advanced. Each optional effect of a simulation draws from its own fork, so
    switching that effect on changes no other random number.
    """
    copy = Generator().set_state(generator.get_state())
    state_sample = torch.randint(2**62, (2,), generator=copy).tolist()
    digest = hashlib.blake2b(f"{purpose} {state_sample}".encode(), digest_size=4).digest()
    return Generator().manual_seed(int.from_bytes(digest))


def uniform(generator: Generator, *shape: int, within: Sequence[float] = (0, 1)) -> Tensor:
    """Draw from the interval `within` in double precision."""
    low, high = within
    return low + (high - low) * torch.rand(shape, dtype=torch.float64, generator=generator)


def normal(generator: Generator, *shape: int, is_complex: bool = False) -> Tensor:
    """Draw Gaussian values of unit variance in double precision."""
    dtype = torch.complex128 if is_complex else torch.float64
    return torch.randn(shape, dtype=dtype, generator=generator)


def exponential(generator: Generator, *shape: int) -> Tensor:
    """Draw exponentially distributed values of mean 1 in double precision."""
    return -torch.log1p(-uniform(generator, *shape))

"""How the time grows with the surface, the settings and the elements' errors."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from benchmarks.jobs import CLUSTERED, LARGE, SCALAR, Job
from benchmarks.timing import Row, best_times, time_ratio
from krosbl_torch import fit_site, simulate


def rows() -> Iterator[Row]:
    """Yield the time of a larger or harder job against that of a smaller or easier one."""
    rich = LARGE | {"angles": "rich"}
    jobs = [Job.of(1, rich | {"irs_shape": (side, side)}, "unfolded-spectra") for side in (64, 20)]
    name = "`unfolded-spectra` at K_I=64, 64×64 against 20×20"
    yield time_ratio(name, *best_times(jobs, rounds=2))

    small = CLUSTERED | {"irs_shape": 64, "ms_shape": 2, "K_P": 2, "bs_shape": 4}
    jobs = [Job.of(32, small | {"K_I": K_I}, "auto") for K_I in (4096, 410)]
    name = "`auto`, 32 channels with L=64, K_I=4,096 against 410"
    yield time_ratio(name, *best_times(jobs, rounds=1))

    # `phase_error_deg` is the standard deviation of each element's fixed error in phase.
    band = LARGE | SCALAR | {"K_I": 256, "subcarriers": 20}
    jobs = [Job.of(1, band | {"phase_error_deg": error}, "auto") for error in (15, 0)]
    name = "`auto`, 64×64, one antenna, K_I=256, 20 subcarriers: 15° phase errors against none"
    yield time_ratio(name, *best_times(jobs, rounds=1))

    name = "`fit_site` from 8 users with K_I=64, 64×64 against 32×32"
    yield time_ratio(name, *best_times([site_fit((64, 64)), site_fit((32, 32))], rounds=1))


def largest_site() -> Iterator[Row]:
    """Yield the time of `fit_site` on 128×128 elements against that on 64×64."""
    name = "`fit_site` from 8 users with K_I=64, 128×128 against 64×64"
    yield time_ratio(name, *best_times([site_fit((128, 128)), site_fit((64, 64))], rounds=1))


def site_fit(shape: tuple[int, int]) -> Callable[[], object]:
    """Return a call of `fit_site`, which learns H_bs and the elements' errors from eight users."""
    keys: dict[str, Any] = LARGE | {"irs_shape": shape, "users": 8, "phase_error_deg": 15}
    keys |= {"ms_shape": 2, "K_P": 2, "bs_shape": 4}
    Y, X, Theta, *_ = simulate(8, snr_db=20, seed=1, **keys)
    return partial(fit_site, Y, X, Theta, irs_shape=shape, progress=False)

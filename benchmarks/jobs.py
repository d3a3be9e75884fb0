"""One call of `estimate_channel` on simulated pilots, ready to be timed and scored."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from krosbl_torch import estimate_channel, nmse, simulate
from krosbl_torch.simulation.scenario import Simulation

# A 16×16 surface with two-bit settings, and clusters of rays.
CLUSTERED = {
    "angles": "clustered",
    "irs_shape": (16, 16),
    "ms_shape": 4,
    "K_P": 4,
    "K_I": 32,
    "settings": "two-bit",
    "pilots": "dft",
}
LARGE = CLUSTERED | {"irs_shape": (64, 64), "K_I": 64}
SCALAR = {"ms_shape": 1, "bs_shape": 1, "K_P": 1}


@dataclass
class Job:
    """Calling it estimates the cascaded channels."""

    link: Simulation
    method: str
    options: dict[str, Any]
    latest: Tensor | None = None

    @staticmethod
    def of(count: int, setting: Mapping[str, Any], method: str, **options: Any) -> "Job":
        link = simulate(count, 20, seed=1, **setting)
        known = link.surface | {"frequencies": link.frequencies, "combiner": link.combiner}
        return Job(link, method, known | options)

    def __call__(self) -> Tensor:
        self.latest = estimate_channel(*self.link[:4], self.method, **self.options).cascaded
        return self.latest

    @property
    def score(self) -> str:
        """The latest call's mean and median NMSE."""
        assert self.latest is not None
        return score(nmse(*(h.flatten(1, -2) for h in (self.latest, self.link.cascaded))))


def score(errors: Tensor) -> str:
    """Return the mean and the median of NMSEs (n,)."""
    mean, median = (10 * value.log10() for value in (errors.mean(), errors.quantile(0.5)))
    return f"{mean:.1f} / {median:.1f} dB".replace("-", "−")

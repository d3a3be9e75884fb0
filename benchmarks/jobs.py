"""One call of `estimate_channel` on a simulated signal, ready to be timed and scored."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from krosbl_torch import estimate_channel, nmse, simulate
from krosbl_torch.simulation.scenario import Simulation

# A 16×16 surface with two-bit settings, and clusters of rays.
CLUSTERED: dict[str, Any] = {
    "angles": "clustered",
    "irs_shape": (16, 16),
    "ms_shape": 4,
    "K_P": 4,
    "K_I": 32,
    "settings": "two-bit",
    "pilots": "dft",
}
LARGE = CLUSTERED | {"irs_shape": (64, 64), "K_I": 64}
SCALAR = {"ms_shape": 1, "bs_shape": 1, "K_P": 1}  # Each setting gives one scalar measurement.


@dataclass
class Job:
    """A batch of simulated channels and a method. Calling the job estimates the channels."""

    simulation: Simulation  # unpacks to Y, X, Theta, noise_var and the true cascaded channel
    method: str
    options: dict[str, Any]  # keyword arguments of `estimate_channel`
    latest_estimate: Tensor | None = None

    @staticmethod
    def of(count: int, keys: Mapping[str, Any], method: str, **options: Any) -> "Job":
        """Simulate `count` channels with these `keys` of `simulate`, and return their job."""
        simulation = simulate(count, snr_db=20, seed=1, **keys)
        # `surface` holds the keywords that describe the arrays, such as `irs_shape`.
        radio = {"frequencies": simulation.frequencies, "combiner": simulation.combiner}
        return Job(simulation, method, simulation.surface | radio | options)

    def __call__(self) -> Tensor:
        """Return the estimated cascaded channels (n, M·B, L), or (n, F, M·B, L) over a band."""
        Y, X, Theta, noise_var, _ = self.simulation
        estimate = estimate_channel(Y, X, Theta, noise_var, self.method, **self.options)
        self.latest_estimate = estimate.cascaded
        return self.latest_estimate

    @property
    def nmse_text(self) -> str:
        """The latest call's mean and median NMSE, as `format_nmse` writes them."""
        assert self.latest_estimate is not None
        return format_nmse(channel_nmse(self.latest_estimate, self.simulation))


def channel_nmse(cascaded: Tensor, simulation: Simulation) -> Tensor:
    """Return the NMSE (n,) of estimates of the simulated channels, each over all subcarriers."""
    return nmse(cascaded.flatten(1, -2), simulation.cascaded.flatten(1, -2))


def format_nmse(errors: Tensor) -> str:
    """Return the text "mean / median dB" for the NMSEs (n,)."""
    mean, median = (10 * value.log10() for value in (errors.mean(), errors.quantile(0.5)))
    return f"{mean:.1f} / {median:.1f} dB".replace("-", "−")

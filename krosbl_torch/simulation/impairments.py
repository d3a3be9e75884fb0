"""Hardware impairments of the surface, and of the radio that records the received signal."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from krosbl_torch.core.errors import require, require_choice, require_range
from krosbl_torch.core.streams import normal, uniform
from krosbl_torch.physics.arguments import SCALES
from krosbl_torch.physics.arrays import phasor

# These faults give each element one fixed gain. Each maps to the upper limit of its value.
_ELEMENT_FAULT_LIMITS = {"phase_error_deg": math.inf, "amplitude_error_db": 60, "dead_share": 1}
# This is the upper limit of any other fault, whatever its unit. For the faults in degrees, it is a
# full turn. `dead_share` and `lost_share` must also be below 1.
_OTHER_LIMIT = 360


@dataclass(frozen=True)
class Faults:
    """The size of each impairment.

    A field with "error" or "noise" in its name is the standard deviation of a Gaussian variable.

    Attributes:
        phase_error_deg: the error in the phase of each element, which is the same in all settings.
        amplitude_error_db: the error in the amplitude of each element, the same in all settings.
        dead_share: the fraction of the elements that reflect nothing.
        frequency_offset_deg: the advance of the received phase from one setting to the next.
        phase_noise_deg: the random received phase of each setting. At a standard deviation of 180,
            the phase is about uniform around the circle.
        gain_noise_db: the random received amplitude of each setting.
        timing_noise: the random delay of each setting, in seconds. It acts only over a band.
        lost_share: the fraction of the settings whose received signal is lost and stored as zeros.
        state_error_deg: the error in the phase of each of the reflection coefficients ±1 and ±j,
            which are an element's states. It is the same for all elements.
        switching_error: an independent complex error in each element under each setting, as a
            fraction of the reflection's modulus.
        y_as: "amplitude", "power" or "db", if Y is recorded on that scale and without its phase.
    """

    phase_error_deg: float = 0.0
    amplitude_error_db: float = 0.0
    dead_share: float = 0.0
    frequency_offset_deg: float = 0.0
    phase_noise_deg: float = 0.0
    gain_noise_db: float = 0.0
    timing_noise: float = 0.0
    lost_share: float = 0.0
    state_error_deg: float = 0.0
    switching_error: float = 0.0
    y_as: str | None = None

    def __post_init__(self) -> None:
        for name in vars(self).keys() - {"y_as"}:
            lowest = -180 if name == "frequency_offset_deg" else 0
            highest = _ELEMENT_FAULT_LIMITS.get(name, _OTHER_LIMIT)
            require_range(name, getattr(self, name), lowest, highest)
        require(self.dead_share < 1, "dead_share must be below 1, or nothing is reflected")
        require(self.lost_share < 1, "lost_share must be below 1, or nothing is recorded")
        if self.y_as is not None:
            require_choice("y_as", self.y_as, SCALES)  # "amplitude", "power" or "db"

    def __bool__(self) -> bool:
        """Whether Y differs from H_bs·Θ_k·H_ms·X + noise.

        The elements' fixed gains do not count, because they are simulated as part of H_bs.
        """
        return any(value for name, value in vars(self).items() if name not in _ELEMENT_FAULT_LIMITS)

    @property
    def leaves_factor_unknown(self) -> bool:
        """Whether these faults leave the channel known only up to a factor on each subcarrier.

        An unknown gain of the radio, a common error of the states or a missing phase cannot be
        separated from a complex factor of the channel.
        """
        drifts = self.frequency_offset_deg, self.phase_noise_deg, self.gain_noise_db
        return any((*drifts, self.timing_noise, self.state_error_deg, self.y_as))

    def element_gains(self, count: int, L: int, generator: Generator) -> Tensor | None:
        """Draw the fixed gains (count, L) of `count` surfaces, or return None for ideal ones."""
        if not any(getattr(self, name) for name in _ELEMENT_FAULT_LIMITS):
            return None
        phase_draws, level_draws = normal(generator, 2, count, L)
        phase = math.radians(self.phase_error_deg) * phase_draws
        return _gains(phase, self.amplitude_error_db * level_draws, self.dead_share, generator)

    def setting_gains(
        self, Theta: Tensor, frequencies: Tensor | None, users: int, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Draw the impairments that change with the setting, for the settings Theta (n, L, K_I).

        Each group of `users` consecutive channels shares a surface, and so its state errors.
        `frequencies` (F,) are the subcarriers in Hz, or None without a band.

        Returns:
            The factors (n, L, K_I) that multiply Theta at the surface, and the factors
            (n, [F,] K_I, 1, 1) that multiply Y at the radio.
        """
        count, _, K_I = Theta.shape
        phase_draws, level_draws, delay_draws = normal(generator, 3, count, K_I)
        phase = self.frequency_offset_deg * torch.arange(K_I) + self.phase_noise_deg * phase_draws
        level_db = self.gain_noise_db * level_draws
        radio_gains = _gains(phase.deg2rad(), level_db, self.lost_share, generator)
        if frequencies is not None:  # A delay τ gives the factor exp(−2πj·(f − mean f)·τ).
            offsets = (frequencies - frequencies.mean()).unsqueeze(1)
            cycles = offsets * self.timing_noise * delay_draws.unsqueeze(1)
            radio_gains = radio_gains.unsqueeze(1) * phasor(-2 * math.pi * cycles)

        # Each entry of Theta gets the error of the nearest of the four states 1, j, −1 and −j.
        # Group g of users takes row g of the draws, so with several users some rows are unused.
        state_draws = normal(generator, count, 4)[torch.arange(count) // users]
        states = (Theta.angle() / (math.pi / 2)).round().long().flatten(1) % 4
        entry_draws = state_draws.gather(1, states).view(Theta.shape)
        phase_errors = math.radians(self.state_error_deg) * entry_draws
        switching = self.switching_error * normal(generator, *Theta.shape, is_complex=True)
        return phasor(phase_errors) + switching, radio_gains[..., None, None]


def _gains(phase: Tensor, level_db: Tensor, zero_share: float, generator: Generator) -> Tensor:
    """Return complex gains with the given `phase` in radians and `level_db`, all of one shape.

    In each row, a random fraction `zero_share` of the gains is zero, but at least one is not.
    """
    count, size = phase.shape
    zero_count = min(round(zero_share * size), size - 1)
    # The argsort of random numbers is a random permutation of 0 to size − 1.
    is_nonzero = uniform(generator, count, size).argsort(1) >= zero_count
    return is_nonzero * 10 ** (level_db / 20) * phasor(phase)

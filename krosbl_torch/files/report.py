"""Saying what was read. The commands print what is logged here."""

import logging

LOGGER = logging.getLogger("krosbl_torch")


def say_sizes(
    *,
    users: int | None,
    K_I: int,
    K_P: int,
    B: int,
    M: int,
    L: int,
    F: int = 1,
    R: int | None = None,
) -> None:
    """Log a link's sizes. `users` is None where they are drawn at will; R counts radio chains."""
    people = "simulated users" if users is None else f"{users} user{'s' * (users != 1)}"
    chains = "" if R is None else f" through R={R} radio chains"
    LOGGER.info(
        f"Sizes: {people}, K_I={K_I} settings, B={B} BS antennas{chains}, M={M} MS antennas, "
        f"L={L} elements, K_P={K_P} pilots, {F} subcarrier{'s' * (F != 1)}"
    )

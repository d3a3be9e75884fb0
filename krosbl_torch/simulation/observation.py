"""What a receiver is given of a simulation."""

from krosbl_torch.core.errors import require
from krosbl_torch.physics import projections
from krosbl_torch.physics.arguments import check_drift, flat_or_shared
from krosbl_torch.physics.measurement import Measurement, Options
from krosbl_torch.simulation.scenario import Scenario, Simulation


def pilots_of(simulation: Simulation, scenario: Scenario, known_noise: bool) -> Measurement:
    """Return what a method is given of a simulation.

    It is told of a direct path that is there, since most methods cannot decide, and of readings
    with no phase. All else is left to it.
    """
    Y, X, Theta, noise_var, _ = simulation
    require(
        len(Y) % scenario.users == 0,
        f"{len(Y)} channels are not whole groups of users={scenario.users}",
    )
    combiner = simulation.combiner
    if combiner is not None:
        Y, combiner = projections.whiten(Y, combiner)
    y_as = scenario.faults.y_as
    Y, batch = Y if y_as is None else Y.abs(), Y.shape[:1]
    direct = None if simulation.direct is None else True
    return Measurement(
        Y.unsqueeze(1) if simulation.frequencies is None else Y,
        flat_or_shared(X, batch, 2),
        flat_or_shared(Theta, batch, 2),
        noise_var if known_noise else None,
        scenario.arrays,
        combiner=combiner,
        frequencies=simulation.frequencies,
        users=scenario.users,
        options=Options(direct, None, check_drift(None, y_as, Y.shape[1:])),
    )

"""The setting with the most received power, on a surface with groups of elements or coupling."""

from collections.abc import Sequence

from torch import Tensor

from krosbl_torch.physics.link import Links
from krosbl_torch.physics.wiring import Wiring


def best_wired_setting(
    summands: Sequence[Links], direct: Tensor | None, wiring: Wiring, bits: int | None
) -> Tensor:
    """Return the loads (n, L) or (n, L, G) that maximise ‖direct + Σ H_bs·Θ·H_ms‖².

    The sum is over the `summands`, each with H_bs (n, F, B, L) and H_ms (n, F, L, M). The direct
    path is (n, F, B, M).
    """
    raise NotImplementedError

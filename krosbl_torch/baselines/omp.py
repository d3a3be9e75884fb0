"""Orthogonal matching pursuit on the Kronecker dictionary.

The model is y = (Φ1⊗Φ2⊗Φ3)·g + noise with a sparse g. The factors Φj (n, Mj, Nj) belong to the
surface, the user and the station, and over a band a fourth belongs to the delay. n counts the
batch, Mj the measurements and Nj the grid points. An atom is one column of the Kronecker product,
which is never formed.
"""

import math

import torch

from krosbl_torch.baselines.scheduled_omp import scheduled_omp
from krosbl_torch.core import kron
from krosbl_torch.core.errors import require_count, require_memory
from krosbl_torch.models.published import warn_unless_unit_power
from krosbl_torch.physics import link
from krosbl_torch.physics.bases import PAPER_GRID, Grid, written_out
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate

PAPER_ATOMS = 50  # This is the default of `atoms`, as in the paper's OMP baseline.


@torch.no_grad()
def omp(
    measurement: Measurement, *, grid: Grid | None = None, atoms: int | None = None
) -> ChannelEstimate:
    """Choose `atoms` columns one at a time, each with the largest ``|columnᴴ·residual|``.

    After each choice, the gains of all chosen columns are fitted again by least squares.

    `grid` is the number of grid points: one for all arrays, one for each, or "fine" for 4 per
    element. Over a band, the grid of delays follows from the frequencies. The defaults are the
    paper's 18 points and 50 atoms. No more atoms are chosen than y or g has entries.

    If the pilots or the combiner change with the setting, the measurement has a `schedule`.
    `scheduled_omp` then runs in place of this search, and has defaults of its own.
    """
    if atoms is not None:
        require_count("atoms", atoms)
    if measurement.schedule is not None:
        return scheduled_omp(measurement, grid, atoms)
    bases = measurement.bases(PAPER_GRID if grid is None else grid)
    count = len(measurement)
    sizes = [basis.size for basis in bases]
    grid_points = math.prod(sizes)
    require_memory(4 * 16 * count * grid_points, f"omp on a grid of {sizes}", "use a coarser grid")
    # `warn_unless_unit_power` warns if the mean power of Y is outside 1e-3 to 1e3, and does not
    # rescale Y. The gains are the solution of normal equations, which need double precision.
    measurement = warn_unless_unit_power(measurement).to(torch.complex128)
    factors = [factor.expand(count, -1, -1) for factor in measurement.factors(bases)]
    adjoints = [factor.mH.resolve_conj() for factor in factors]
    y = residual = measurement.y.contiguous()

    chosen = y.new_zeros(count, 0, dtype=torch.long)  # (n, atoms so far): flat indices into g
    for _ in range(min(atoms or PAPER_ATOMS, grid_points, y[0].numel())):
        power = kron.abs2(kron.multiply_axes(residual, adjoints)).flatten(1)
        power.scatter_(1, chosen, -1)  # No column is chosen twice.
        best = power.argmax(1, keepdim=True)
        chosen = torch.cat([chosen, best], 1)
        # The chosen atoms are the column-wise Kronecker products of `columns`, (n, Mj, atoms) each.
        indices = kron.unravel(chosen.unsqueeze(1), sizes)  # (n, 1, atoms) for each axis of g
        columns = [f.take_along_dim(index, 2) for f, index in zip(factors, indices, strict=True)]
        # To avoid forming the atoms, the surface's axis is kept apart from the other axes.
        surface_columns = columns[0]
        other_columns = kron.khatri_rao(columns[1:])
        gram = kron.khatri_rao_gram(columns)  # (n, atoms, atoms): the inner products of the atoms
        # Once the residual is zero, further atoms may lie in the span of the old ones. A ridge at
        # the level of rounding errors keeps the Gram matrix invertible, even if all atoms are zero.
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += (1e-14 * diagonal.real.amax(1, True)).clamp_min(1e-300)
        # This is the correlation (n, atoms) of each atom with y.
        matched = ((surface_columns.mH @ y.flatten(2)) * other_columns.mH).sum(2)
        gains = torch.linalg.solve(gram, matched)
        residual = y - ((surface_columns * gains.unsqueeze(1)) @ other_columns.mT).view_as(y)

    g = y.new_zeros(count, grid_points).scatter(1, chosen, gains).view(count, *sizes)
    residual_var = kron.energy(residual) / max(y[0].numel() - chosen.shape[1], 1)
    return ChannelEstimate(
        cascaded=link.cascade_factored(g, written_out(bases, g)),
        noise_var=residual_var if measurement.noise_var is None else measurement.noise_var,
        iterations=chosen.new_full((count,), chosen.shape[1]),
        support=g != 0,
    )

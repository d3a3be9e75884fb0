"""Orthogonal matching pursuit on the Kronecker dictionary."""

import math

import torch

from krosbl_torch.baselines.scheduled_omp import scheduled_omp
from krosbl_torch.core import kron
from krosbl_torch.core.errors import require_count, require_memory
from krosbl_torch.models.published import at_unit_power
from krosbl_torch.physics import link
from krosbl_torch.physics.bases import PAPER_GRID, Grid, written_out
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate

PAPER_ATOMS = 50


@torch.no_grad()
def omp(
    pilots: Measurement, *, grid: Grid | None = None, atoms: int | None = None
) -> ChannelEstimate:
    """Pick `atoms` columns by |columnᴴ residual|, refitting all gains after each.

    The defaults are the paper's grid and its 50 atoms. Under a schedule, `scheduled_omp` runs in
    its place, and has defaults of its own.
    """
    if atoms is not None:
        require_count("atoms", atoms)
    if pilots.schedule is not None:
        return scheduled_omp(pilots, grid, atoms)
    bases, count = pilots.bases(PAPER_GRID if grid is None else grid), len(pilots)
    sizes = [basis.size for basis in bases]
    points = math.prod(sizes)
    require_memory(4 * 16 * count * points, f"omp on a grid of {sizes}", "use a coarser grid")
    # It solves normal equations, which need double precision.
    pilots = at_unit_power(pilots).to(torch.complex128)
    factors = [factor.expand(count, -1, -1) for factor in pilots.factors(bases)]
    adjoints = [factor.mH.resolve_conj() for factor in factors]
    y = residual = pilots.y.contiguous()

    chosen = y.new_zeros(count, 0, dtype=torch.long)
    for _ in range(min(atoms or PAPER_ATOMS, points, y[0].numel())):
        power = kron.abs2(kron.multiply_axes(residual, adjoints)).flatten(1)
        best = power.scatter_(1, chosen, -1).argmax(1, keepdim=True)
        chosen = torch.cat([chosen, best], 1)
        places = kron.unravel(chosen.unsqueeze(1), sizes)
        columns = [f.take_along_dim(at, 2) for f, at in zip(factors, places, strict=True)]
        first, later = columns[0], kron.khatri_rao(columns[1:])
        gram = kron.khatri_rao_gram(columns)
        # Once the residual is zero, further atoms may lie in the span of the old ones.
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += (1e-14 * diagonal.real.amax(1, True)).clamp_min(1e-300)
        matched = ((first.mH @ y.flatten(2)) * later.mH).sum(2)
        gains = torch.linalg.solve(gram, matched)
        residual = y - ((first * gains.unsqueeze(1)) @ later.mT).view_as(y)

    g = y.new_zeros(count, points).scatter(1, chosen, gains).view(count, *sizes)
    residual_var = kron.energy(residual) / max(y[0].numel() - chosen.shape[1], 1)
    return ChannelEstimate(
        cascaded=link.cascade_factored(g, written_out(bases, g)),
        noise_var=residual_var if pilots.noise_var is None else pilots.noise_var,
        iterations=chosen.new_full((count,), chosen.shape[1]),
        support=g != 0,
    )

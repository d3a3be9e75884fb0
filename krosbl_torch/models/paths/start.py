"""The first guess of the station's link, in the cases where it needs a search.

With diagonal settings on one panel, y depends only on the sum of the two links' directions
at the surface. The station's first path can then simply start at broadside. Three cases need more:

- Under block-diagonal settings, whose blocks connect `measurement.group_size` > 1 elements, y
  depends on both directions, so the station's direction must be searched.
- With several panels, each panel reaches the station from a direction of its own.
- Under a schedule, no single setting observes all of the station's antennas. The direction at the
  station is then found from a whole cascaded path.

Both the path network and the network of `models/spectra` use this start.

"..." is the four leading axes of this package. The surface has L elements and K settings, the user
M antennas, and the station B antennas and R outputs. P counts paths, and H the likeliest directions
of the station's link at the surface, which become the hypotheses. Such a direction has D_s
coordinates. A path has D, which include those at the BS.

A classical `PathLayer` is one iteration of the fit, with no learned weights. It `adds` paths on
each panel to the user's link and to the station's, projects y on `rank` eigenbeams of the other
link, and ignores its argument `remaining`.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from krosbl_torch.core import kron, trees
from krosbl_torch.models.paths import BAND, HYPOTHESES, USERS, fits, search, stacks
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.apertures import local_maxima, superposed
from krosbl_torch.models.paths.layer import PathLayer
from krosbl_torch.models.paths.links import STATION, PathState
from krosbl_torch.models.paths.posterior import PathList
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.models.shift import shift_grid, shift_search
from krosbl_torch.physics.arrays import phasor
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.settings import USER, Blocks

# The values of these constants are empirical.
# This many pairs of a station's and a user's direction are scored exactly.
_SHORTLIST = 24
# Of those pairs, this many of the station's directions are kept.
_LIKELY_DIRECTIONS = 10
# `_paths_under_blocks` runs a layer for each entry, on as many hypotheses for the station's
# direction as the entry says.
_HYPOTHESES_BY_LAYER = (6, 6, 3, 3, 3)
# After the layer with this index, that function searches for a phase step to add to the station's
# directions at the surface, and to subtract from the user's.
_SHIFT_LAYER = 2
# When the pairs are ranked, a singular vector of y gets half the weight if its power is this
# fraction of the largest.
_HALF_WEIGHT_POWER = 0.2
# The searches use at most this many users of a group, and this many singular vectors in all.
_MOST_VECTORS = 4
# This many cascaded paths are sought for each panel, so that a weak panel is likely to get one.
_PATHS_PER_PANEL = 6
# The start's gains are rounded to multiples of 1/32, and its directions to steps that change the
# elements' phases by about 1/32 radian, in root mean square.
_ROUNDING = 32
# `rough_links` runs a layer for each entry, which adds this many paths per link and panel.
_ROUGH_PATHS = (1, 1, 1, 2, 2, 2, 0)


class StationStart(NamedTuple):
    """A first guess of the station's link, with a row for each of the U users of all n groups."""

    # (n·U, P, D): the link's main path on each panel, as coordinates at the surface and BS
    coordinates: Tensor
    wave: Tensor  # (n·U, L): the sum of those paths' responses at the surface, each on its panel
    outputs: Tensor  # (n·U, R, L): the whole link at the station's outputs, at any scale
    # (n·U, H, L): the surface's responses to the likeliest directions. H = 0 for diagonal settings.
    likely_waves: Tensor


@torch.no_grad()
def with_station_start(measurement: Measurement) -> Measurement:
    """Return the measurement with `options.station_start`, if it needs one and has none yet."""
    has_blocks = measurement.group_size > 1
    is_needed = has_blocks or len(measurement.arrays.irs.panels) > 1 or measurement.schedule
    is_link_given = measurement.station is not None  # The caller has given H_bs.
    if not is_needed or is_link_given or measurement.options.station_start is not None:
        return measurement
    reflected = measurement
    # A direct path is projected out, unless the caller has said that there is none.
    if measurement.options.direct is not False and measurement.can_remove_direct:
        reflected = measurement.without_direct()
    if has_blocks:  # The search is expensive, so it uses one subcarrier.
        middle = reflected.Y.shape[1] // 2
        reflected = replace(reflected, Y=reflected.Y[:, [middle]], frequencies=None)
    view = PathView.of(reflected, curved=False, dtype=torch.complex64)
    surface = view.irs.aperture
    bs = view.ends[STATION]
    if has_blocks:
        directions = _likeliest_directions(view)
        paths = _paths_under_blocks(view, directions)
        coordinates, gains, _ = paths
        main_paths = _main_path(view, paths)
        likely_waves = surface.response(directions)
    else:
        coordinates = main_paths = _path_per_panel(view)
        gains = torch.ones_like(coordinates[..., 0], dtype=view.y.dtype)
        likely_waves = view.y.new_zeros(len(view.y), 1, 1, 1, 0, measurement.arrays.irs.size)

    # The start is rounded, so that small changes of y leave it unchanged. Its true gradient is
    # then zero, and it is correct to compute it without gradients. The gains keep the factor
    # `_ROUNDING`, since their scale does not matter.
    spreads = torch.cat([surface.spreads, bs.aperture.spreads])
    steps_per_unit = (_ROUNDING * spreads).round().clamp_min(1)
    main_paths = (main_paths * steps_per_unit).round() / steps_per_unit
    coordinates = (coordinates * steps_per_unit).round() / steps_per_unit
    gains = torch.view_as_complex((_ROUNDING * torch.view_as_real(gains)).round())
    apertures = surface, bs.aperture
    outputs = superposed(apertures, coordinates, gains, bs.sense)  # the paths' sum, (..., R, L)
    wave = surface.response(main_paths[..., : surface.dims]).sum(-2)

    def for_each_user(tensor: Tensor) -> Tensor:
        """Take the middle subcarrier, and replace the axes "..." by one row for each user."""
        at_middle = tensor.select(BAND, tensor.shape[BAND] // 2)
        return at_middle.flatten(0, 2).repeat_interleave(measurement.users, 0)

    start = StationStart(main_paths, wave, outputs, likely_waves)
    return measurement.assuming(station_start=trees.each(for_each_user, start))


@torch.no_grad()
def rough_links(measurement: Measurement) -> tuple[Tensor, Tensor]:
    """Return H_msᵀ (n, U, F, M, L) and H_bs (n, 1, F, B, L) from a few classical path layers.

    There are n groups of U users, and F subcarriers. Each link has an arbitrary scale. The
    measurement must hold no direct path.
    """
    view = PathView.of(with_station_start(measurement), curved=False, dtype=torch.complex64)
    links = two_links.start(view)
    for depth, count in enumerate(_ROUGH_PATHS):
        # The station starts with a path, so the first layer adds none to it.
        layer = PathLayer(adds=(count, count * (depth > 0)), rank=4, remaining=0.5)
        links = layer(view, links)
    user, station = two_links.matrices(view, links)
    # Drop the axis of hypotheses.
    return user[:, :, 0].to(measurement.Y), station[:, :, 0].to(measurement.Y)


def _path_per_panel(view: PathView) -> Tensor:
    """Return the coordinates (..., panels, D) of one station's path for each panel.

    Each path leaves its panel at broadside. Its direction at the BS is that of the strongest
    cascaded path which matching pursuit finds on that panel.
    """
    surface = view.irs.aperture
    groups = len(view.y)
    users = min(view.users, _MOST_VECTORS)
    panels = torch.arange(len(surface.array.panels)).to(view.samples).unsqueeze(1)
    first_users = trees.each(lambda tensor: tensor[:, :users], view)
    # This is the problem for each user's cascaded paths, with each user as a group of one.
    problem = stacks.ungrouped(first_users, groups, users).cascaded_problem()
    # `panel_dims` is 1 if the surface has several panels, and otherwise 0.
    max_paths = _PATHS_PER_PANEL * len(panels) if surface.panel_dims else 1
    cascaded = search.pursue(problem, most=max_paths).paths
    # The paths of a group's users make one list: the tensors become (groups, paths, …).
    cascaded = trees.each(lambda t: t.unflatten(0, (groups, users)).flatten(1, 5), cascaded)
    at_surface, _, at_bs, *_ = problem.split(cascaded.coordinates)
    is_on_panel = surface.panel_of(at_surface).unsqueeze(1) == panels
    powers = kron.abs2(cascaded.gains).unsqueeze(1) * is_on_panel  # (groups, panels, paths)
    # The BS's grid point with the most power is put first, with a power of zero. So `argmax`
    # chooses it only for a panel on which no path was found.
    at_bs = torch.cat([two_links.strongest_beam(view).flatten(1, 4), at_bs], 1)
    at_bs = at_bs.take_along_dim(pad(powers, (1, 0)).argmax(2, keepdim=True), 1)
    # At the surface, the phase steps are zero, and the panel's index follows if there are several.
    at_surface = pad(panels[:, : surface.panel_dims], (surface.step_dims, 0)).expand(groups, -1, -1)
    return torch.cat([at_surface, at_bs], 2)[:, None, None, None]


def _paths_under_blocks(view: PathView, directions: Tensor) -> PathList:
    """Return the station's first few paths, under block-diagonal settings.

    Each of the likeliest `directions` (..., H, D_s) starts a few classical layers, and the result
    with the most evidence is kept. The search alone cannot decide, since reciprocal (symmetric)
    settings give the same y if the user's and the station's path exchange their directions. Only
    the links' further paths show which direction is the station's.
    """
    # Each direction becomes a hypothesis, which reaches the BS in the beam with the most power.
    directions = directions[..., : _HYPOTHESES_BY_LAYER[0], :].movedim(4, HYPOTHESES)
    beam = two_links.strongest_beam(view).expand(*directions.shape[:-1], -1)
    links = two_links.start_at(view, torch.cat([directions, beam], -1))
    for depth, count in enumerate(_HYPOTHESES_BY_LAYER):
        links = _best_hypotheses(view, links, count)
        layer = PathLayer(adds=(1, int(depth > 0)), rank=2, remaining=0.5)
        links = layer(view, links)
        if depth == _SHIFT_LAYER:
            links = two_links.shifted(view, links, shift_search)
    return two_links.pruned(view, _best_hypotheses(view, links, 1)).station.paths


def _main_path(view: PathView, paths: PathList) -> Tensor:
    """Return the station's path (..., 1, D) with the most power in y's strongest BS eigenbeam."""
    y = view.y.flatten(4, 5)  # a row for each setting and pilot symbol, with R columns
    bs = view.ends[STATION]
    eigenbeam = kron.eigenvectors((y.mH @ y).sum(USERS, keepdim=True))[..., -1:]
    at_bs = bs.aperture.response(paths.coordinates[..., view.irs.aperture.dims :])
    in_eigenbeam = paths.gains.unsqueeze(-1) * bs.sense(at_bs) @ eigenbeam
    return paths.coordinates.take_along_dim(in_eigenbeam.abs().argmax(-2, keepdim=True), -2)


def _best_hypotheses(view: PathView, links: PathState, count: int) -> PathState:
    """Keep the `count` hypotheses with the most evidence in each group."""
    if links.station.sensed.shape[HYPOTHESES] <= count:
        return links
    evidence = fits.evidence_of_links(view, links).sum(USERS, keepdim=True)
    return stacks.top_k(links, evidence, count)


def _likeliest_directions(view: PathView) -> Tensor:
    """Return the H likeliest directions (..., H, D_s) of the station's link at the surface.

    Each direction of a grid with N points is paired with the user's direction that suits it best.
    The pairs are ranked by the energy that they explain of y's E leading singular vectors.
    """
    surface = view.irs.aperture
    settings = view.irs.settings
    # This grid (N, D_s) of phase steps is only as fine as one block of the settings can resolve.
    grid, grid_shape = shift_grid(surface.places, settings.group_size)
    waves = phasor(grid @ surface.places.T)  # (N, L)
    users = min(view.users, _MOST_VECTORS)
    # The signal of each pair of paths lies in the span of the strongest few singular vectors.
    vectors, values, _ = torch.linalg.svd(view.y[:, :users].flatten(-2), full_matrices=False)
    powers = values.square()
    weights = kron.divide(powers, powers + _HALF_WEIGHT_POWER * powers[..., :1]).sqrt()
    y = (vectors * weights.unsqueeze(-2)).mT[..., : _MOST_VECTORS // users, :]  # (..., E, K)

    def of_group(y: Tensor, settings: Blocks) -> Tensor:
        """Return one group's likeliest directions, from its singular vectors y (..., E, K)."""
        # A pair's correlation with y is a_stationᵀ·(Σ_k conj(y_k)·Θ_k)·a_user. So the settings are
        # summed first, and an FFT then covers all of the user's directions. `mixed` forms that
        # sum, and rows(waves, USER) multiplies each of the station's waves by each setting.
        matched = settings.mixed(y.conj()).rows(waves, USER)  # (..., N, E, L)
        # `spectrum` is that FFT. The energies are (..., N, points of the user's `surface.grid`).
        pair_energies = kron.abs2(surface.spectrum(matched.conj())).sum(-2)
        best_energies, user_directions = pair_energies.max(-1)
        peaks = local_maxima(best_energies.sum(USERS, keepdim=True), grid_shape)
        shortlist = peaks.topk(min(_SHORTLIST, len(grid))).indices
        user_directions = surface.grid[user_directions.take_along_dim(shortlist, -1)]
        # Score each listed pair exactly, by its column a_stationᵀ·Θ_k·a_user over the settings.
        sensing = settings.rows(waves[shortlist], USER)
        user_waves = phasor(user_directions @ surface.places.T)
        columns = kron.unit((sensing * user_waves.unsqueeze(-2)).sum(-1))
        explained = kron.energy(columns @ y.mH, 1).sum(USERS, keepdim=True)
        explained = explained * (peaks.gather(-1, shortlist) > 0)  # Only local maxima count.
        best = explained.topk(min(_LIKELY_DIRECTIONS, len(grid))).indices
        return grid[shortlist.gather(-1, best)]

    def inputs_of_group(index: int) -> tuple[Tensor, Blocks]:
        """Return the singular vectors and the settings of the first users of this group."""
        group = stacks.take((y, settings), y.new_tensor([index], dtype=torch.long))
        return trees.each(lambda tensor: tensor[:, :users], group)

    return torch.cat([of_group(*inputs_of_group(index)) for index in range(len(y))])

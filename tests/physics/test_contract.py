"""What the layers ask of the settings and of an array, for every kind, against dense algebra."""

import math

import numpy as np
import pytest
import torch

from krosbl_torch.models.paths.layouts import aperture_of
from krosbl_torch.models.spectra.grids import grid_of, shape_of
from krosbl_torch.physics.arguments import checked_measurement
from krosbl_torch.physics.link import Links
from krosbl_torch.physics.settings import STATION, USER
from tests.helpers import distance

L, B, M, K = 12, 3, 2, 5
RNG = np.random.default_rng(0)


def normal(*shape):
    return torch.tensor(RNG.standard_normal(shape) + 1j * RNG.standard_normal(shape))


def lattice(rows, columns, pitch=0.5):
    return pitch * np.stack(np.divmod(np.arange(rows * columns), columns), 1)


PLANE, SPACE = RNG.uniform(0, 2, (L, 2)), RNG.uniform(0, 1, (L, 3))
THINNED, S = lattice(4, 4, 0.4)[[0, 1, 2, 4, 5, 7, 8, 10, 11, 12, 14, 15]], 0.1 * normal(L, L)
# Each kind's keywords, the size of its blocks, and the true positions on each of its panels.
KINDS = {
    "a lattice": ({"irs_shape": (3, 4)}, None, [lattice(3, 4)]),
    "a plane": ({"irs_positions": PLANE}, None, [PLANE]),
    "a thinned lattice": ({"irs_positions": THINNED}, None, [THINNED]),
    "three dimensions": ({"irs_positions": SPACE}, None, [SPACE]),
    "panels": (
        {"irs_panels": [(2, 3), PLANE[:4], 2]},
        None,
        [lattice(2, 3), PLANE[:4], [[0], [0.5]]],
    ),
    "groups": ({"irs_shape": (3, 4)}, 4, [lattice(3, 4)]),
    "full matrices": ({"irs_positions": PLANE}, L, [PLANE]),
    "coupling": ({"irs_shape": (3, 4), "mutual_coupling": S}, None, [lattice(3, 4)]),
    "coupled groups": ({"irs_shape": (3, 4), "mutual_coupling": S}, 2, [lattice(3, 4)]),
}


@pytest.fixture(params=KINDS)
def kind(request):
    """A measurement, its settings as dense matrices (K, L, L), and each panel's positions."""
    keywords, G, positions = KINDS[request.param]
    keywords, Theta = dict(keywords), normal(L, G or 1, K)
    blocks = Theta.permute(2, 0, 1).unflatten(1, (-1, G or 1))
    dense = torch.stack([torch.block_diag(*setting) for setting in blocks])
    if "mutual_coupling" in keywords:
        dense = torch.linalg.inv(torch.linalg.inv(dense) - S)
    given = normal(K, B, M), normal(M, M), Theta if G else Theta[:, 0], None
    shapes = keywords.pop("irs_shape", None), None, None
    pilots = checked_measurement(*given, shapes, 0.5, theta_as=G and "matrices", **keywords)[0]
    return pilots, dense, [torch.tensor(np.subtract(each, each[0])) for each in positions]


def test_the_forward_model_and_its_adjoint(kind):
    pilots, dense, _ = kind
    H_bs, H_ms, G = normal(B, L), normal(L, M), pilots.group_size
    wanted = (H_bs @ dense @ H_ms @ pilots.X[0])[None, None]
    assert distance(pilots.through(Links(H_bs[None, None], H_ms[None, None])), wanted) < 1e-12
    cascaded = torch.einsum("bci,cjm->mbcij", H_bs.view(B, -1, G), H_ms.view(-1, G, M))
    cascaded = cascaded.reshape(1, 1, M * B, L * G)
    assert distance(pilots.forward(cascaded), wanted) < 1e-12
    inner_products = (
        (wanted.conj() * pilots.Y).sum(),
        (cascaded.conj() * pilots.adjoint(pilots.Y)).sum(),
    )
    assert distance(*inner_products) < 1e-12


@pytest.mark.parametrize("side", [USER, STATION])
def test_the_settings_given_either_link(kind, side):
    pilots, dense, _ = kind
    settings, other, y = pilots.settings, normal(1, 1, B, L), normal(1, 1, 2, B, K)
    dense = dense if side == USER else dense.mT
    rows = (other[0, 0] @ dense).transpose(0, 1)
    assert distance(settings.rows(other, side)[0, 0], rows) < 1e-12
    rows = rows.flatten(0, 1)
    assert distance(settings.gram(other, side)[0, 0], rows.mH @ rows) < 1e-12
    assert distance(settings.adjoint(other, side, y), y.flatten(-2) @ rows.conj()) < 1e-12
    mixing = normal(2, K)
    mixed = (other[0, 0] @ torch.einsum("ak,klj->alj", mixing, dense)).transpose(0, 1)
    assert distance(settings.mixed(mixing).rows(other, side)[0, 0], mixed) < 1e-12
    assert distance(settings.diagonals().coefficients[0, 0], dense.diagonal(0, 1, 2)) < 1e-12


def test_a_path_s_response_and_its_derivatives(kind):
    pilots, _, positions = kind
    aperture = aperture_of(pilots.arrays.irs, torch.ones(1, dtype=torch.float64), 2)
    coordinates = torch.tensor(RNG.uniform(-2, 2, (len(positions), aperture.dims)))
    if len(positions) > 1:
        coordinates[:, -1] = torch.arange(len(positions))
    cosines, factors = aperture.as_cosines(coordinates, 1)
    waves = [
        torch.exp(2j * math.pi * (places @ own[: places.shape[1]]))[None]
        for places, own in zip(positions, cosines, strict=True)
    ]
    found = aperture.with_derivatives(coordinates)
    assert distance(found[0], factors[:, None] * torch.block_diag(*waves)) < 1e-12
    for dim, step in enumerate(1e-6 * torch.eye(aperture.dims)[: aperture.step_dims]):
        above, below = (aperture.response(coordinates + sign * step) for sign in (1, -1))
        assert distance(found[1 + dim], (above - below) / 2e-6) < 1e-6

    values = normal(2, L)
    wanted = values @ aperture.response(aperture.grid).mH
    assert distance(aperture.spectrum(values).abs(), wanted.abs()) < 1e-6


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex128, 1e-12), (torch.complex64, 5e-6)]
)
def test_a_spectrum_s_covariance(kind, dtype, tolerance):
    pilots, _, positions = kind
    grid = grid_of(pilots.arrays.irs, torch.zeros((), dtype=dtype))
    assert grid.shape == shape_of(pilots.arrays.irs)
    A = grid_of(pilots.arrays.irs, pilots.Y).analysis(torch.eye(L).to(pilots.Y)).flatten(1)
    rows, gamma = normal(2, 3, L), normal(2, *grid.shape).real ** 8
    C = (A * gamma.flatten(1)[:, None]) @ A.mH
    given = rows.to(dtype), gamma.to(dtype.to_real())
    assert distance(grid.times_covariance(*given), rows @ C) < tolerance
    assert distance(grid.covariance(given[1]), C) < tolerance
    assert distance(grid.power(given[0]).flatten(1), (rows @ A).abs().square().sum(1)) < tolerance

    # The grid holds each panel's broadside, and a direction near any sum of two real ones.
    sizes = [len(places) for places in positions]
    for places, column, own in zip(positions, grid.broadsides, A.split(sizes), strict=True):
        assert distance(own[:, column], (L / len(places)) ** 0.5 * torch.ones(len(places))) < 1e-6
        cosines = torch.tensor([1.3, -0.9, 0.7])[: places.shape[1]].to(places)
        wave = torch.exp(2j * math.pi * (places @ cosines))
        assert (wave.conj() @ own).abs().max() ** 2 > 0.6 * L * len(places)

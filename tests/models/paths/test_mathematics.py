"""The path methods' algebra, against autograd and dense matrices."""

import math

import pytest
import torch

from krosbl_torch import simulate
from krosbl_torch.core import trees
from krosbl_torch.models.paths import fits, joint, posterior, stacks
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.apertures import ArrayAperture, BandAperture
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.paths.posterior import PathList, infer
from krosbl_torch.models.paths.problem import Axis, OpenAxis, PathProblem
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics.arguments import checked_measurement
from krosbl_torch.physics.arrays import Array
from tests.helpers import distance, kron_all

SMALL = {"irs_shape": (4, 5), "ms_shape": 2, "bs_shape": 3, "K_I": 6, "K_P": 3}


def measured(count=1, snr_db=20, curved=False, users=1, **link):
    link = SMALL | {"angles": "clustered"} | link
    found = simulate(count, snr_db, users=users, **link)
    pilots = checked_measurement(
        *found[:3],
        None,
        (link["irs_shape"], None, None),
        0.5,
        frequencies=found.frequencies,
        shared_link=users > 1,
    )[0]
    return PathView.of(pilots, curved, torch.complex128), found


def some_paths(problem, count=2):
    generator, spreads = torch.Generator().manual_seed(0), problem.coordinates.spreads
    coordinates = torch.randn(1, 1, 1, 1, count, len(spreads), generator=generator).double()
    gamma = 50 + 100 * torch.rand(1, 1, 1, 1, count, generator=generator).double()
    return PathList(coordinates / spreads, 0j * gamma, gamma)


def dense(problem, coordinates):
    """The paths' columns (N, P), from the definition of each axis."""
    columns = []
    for f in range(problem.y.shape[3]):
        factors = []
        for axis, part in zip(problem.axes, problem.split(coordinates), strict=True):
            response = torch.exp(1j * axis.aperture.stretch[f] * (axis.aperture.places @ part.T))
            is_open = isinstance(axis, OpenAxis)
            sensing = (
                len(response) ** -0.5 * torch.eye(len(response)).double()
                if is_open
                else axis.sensing[0, 0, 0, 0]
            )
            factors.append(sensing.to(response) @ response)
        each = [kron_all([factor[:, p] for factor in factors]) for p in range(len(coordinates))]
        columns.append(torch.stack(each, 1))
    return torch.cat(columns)


def jacobian(function, point):
    parts = torch.autograd.functional.jacobian(
        lambda x: torch.view_as_real(function(x)), point, vectorize=True, strategy="forward-mode"
    )
    return torch.complex(parts[:, 0], parts[:, 1])


@pytest.mark.parametrize("link", [{}, {"curved": True, "subcarriers": 3, "bandwidth": 2e9}])
def test_the_posterior_and_its_jacobian_are_the_dense_ones(link):
    whole = measured(**link)[0].cascaded_problem()
    paths = some_paths(whole)
    found = trees.each(lambda tensor: tensor[0, 0, 0, 0], infer(whole, paths))
    coordinates, y = paths.coordinates[0, 0, 0, 0], whole.y.flatten()
    A, prior = dense(whole, coordinates), torch.diag(1 / paths.gamma.flatten())
    covariance = torch.linalg.inv(A.mH @ A + prior)
    gains = covariance @ A.mH @ y
    assert distance(found.paths.gains, gains) < 1e-10
    assert distance(found.covariance, covariance) < 1e-10

    def cost(point):
        A = dense(whole, point.view(-1, 2).T)
        return -(y.conj() @ A @ torch.linalg.solve(A.mH @ A + prior, A.mH @ y)).real

    point = coordinates.T.flatten()
    slope = -torch.autograd.functional.jacobian(cost, point) / 2
    assert distance(infer(whole, paths).slope.flatten(), slope) < 1e-9
    J = jacobian(lambda x: dense(whole, x.view(-1, 2).T) @ gains, point)
    projected = (J.mH @ J - J.mH @ A @ covariance @ A.mH @ J).real
    held_back = torch.outer(whole.coordinates.spreads**2, gains.abs() ** 2 * prior.diagonal())
    assert distance(found.hessian, projected + torch.diag(held_back.flatten())) < 1e-9


def test_the_evidence_is_the_integral_over_gains_and_directions():
    generator = torch.Generator().manual_seed(1)
    sensing = torch.randn(1, 1, 1, 1, 12, 8, dtype=torch.complex128, generator=generator) / 96**0.5
    axis = Axis.of(ArrayAperture(Array((8,)), torch.ones(1).double(), 4), sensing)
    residual_var, gamma = torch.full((1, 1, 1, 1), 1e-3).double(), 2000.0
    noise = torch.randn(12, dtype=torch.complex128, generator=generator) * residual_var.sqrt()
    steps = torch.linspace(-math.pi, math.pi, 4001).double()[:-1]
    A = sensing[0, 0, 0, 0] @ torch.exp(1j * torch.outer(torch.arange(8) - 3.5, steps))
    y = A[:, 2500] + noise.flatten()
    C = residual_var.item() * (torch.eye(12) + gamma * A.T.unsqueeze(2) * A.T.conj().unsqueeze(1))
    each = (
        -(torch.linalg.solve(C, y.expand(4000, 12)) @ y.conj()).real - (math.pi * C).logdet().real
    )
    exact = each.logsumexp(0) - math.log(4000) - posterior.PATH_PENALTY

    line = PathProblem(y.view(1, 1, 1, 1, 12, 1), (axis,), 12 + 0 * residual_var, residual_var)
    one = torch.ones(1, 1, 1, 1, 1).double()
    found = infer(line, PathList(steps[each.argmax()] * one[..., None], 0j * one, gamma * one))
    cost = posterior.complexity(line, found, residual_var)
    assert (
        abs(posterior.log_evidence(found.residual_energy, line.samples, residual_var, cost) - exact)
        < 0.05
    )


def test_an_empty_place_changes_nothing():
    whole = measured()[0].cascaded_problem()
    paths = some_paths(whole)
    longer = paths.extended(paths.coordinates[..., :1, :] + 0.3, 0.0)
    a, b = (fits.of_paths(measured()[0], infer(whole, each)) for each in (paths, longer))
    for name in ("channel", "residual", "parameters", "complexity", "error"):
        assert distance(getattr(b, name), getattr(a, name)) < 1e-9, name


def joint_model():
    """Return a fit, its joint linear model under flat priors, and autograd's J and residual."""
    view = measured(snr_db=30, bs_shape=12, K_P=2)[0]
    links = PathNetwork(4).unfold(view).state
    paths = [link.paths for link in links[:2]]
    sizes = [each.gains.shape[-1] * (2 + each.coordinates.shape[-1]) for each in paths]

    def left(move):
        parts = enumerate(move.view(1, 1, 1, 1, -1).split(sizes, -1))
        moved = [two_links.link_of(view, s, joint.moved(paths[s], m)) for s, m in parts]
        return two_links.residual(view, two_links.PathState(*moved, links.residual_var)).flatten()

    flat = [
        link._replace(paths=link.paths._replace(gamma=1e30 + link.paths.gamma))
        for link in links[:2]
    ]
    wide = two_links.PathState(*flat, links.residual_var)
    _, hessian, slope = joint.linear_model(view, wide, two_links.residual(view, links))
    zero = torch.zeros(sum(sizes)).double()
    return (
        view,
        links,
        sizes[0],
        hessian[0, 0, 0, 0],
        slope.flatten(),
        -jacobian(left, zero),
        left(zero),
    )


def test_a_joint_step_at_full_rank_is_the_dense_gauss_newton_step(monkeypatch):
    monkeypatch.setattr(joint, "_JOINT_RANK", 12)
    *_, hessian, slope, J, residual = joint_model()
    assert distance(hessian, (J.mH @ J).real) < 1e-12
    assert distance(slope, (J.mH @ residual).real) < 1e-12


def test_a_truncated_joint_step_sees_the_user_only_in_the_strongest_eigenbeams(monkeypatch):
    monkeypatch.setattr(joint, "_JOINT_RANK", 2)
    view, links, users_own, hessian, slope, J, residual = joint_model()
    beams = two_links.conditioned(view, links, two_links.USER, 2).basis[0, 0, 0, 0].mH
    strongest = torch.linalg.svd(links.station.sensed[0, 0, 0, 0]).U[:, :2]
    assert distance(beams @ beams.mH, strongest @ strongest.mH) < 1e-2  # ties are broken by a ramp
    projector = torch.block_diag(*[beams @ beams.mH] * (len(J) // 12))
    seen = torch.cat([projector @ J[:, :users_own], J[:, users_own:]], 1)
    assert distance(hessian, (J.mH @ J).real) > 1e-6
    assert distance(hessian, (seen.mH @ seen).real) < 1e-12
    assert distance(slope, (seen.mH @ residual).real) < 1e-12


@pytest.mark.parametrize("link", [{"users": 3, "count": 3}, {"subcarriers": 4}])
def test_working_in_blocks_changes_nothing(link, monkeypatch):
    view, network = measured(**link)[0], PathNetwork(3)
    whole = fits.of_links(view, network.unfold(view).state)
    monkeypatch.setattr(stacks, "_BLOCK", 1)
    parts = fits.of_links(view, network.unfold(view).state)
    assert distance(parts.channel, whole.channel) < 1e-9
    assert distance(parts.error, whole.error) < 1e-9
    of_pairs = view.cascaded_problem().predicted(whole.coordinates, whole.gains).view_as(view.y)
    assert distance(view.y - of_pairs, whole.residual) < 1e-9


@pytest.mark.parametrize("offsets", [[0, 1, 2, 5, 6, 9], [0, 1.3, 2.1, 4.9, 6.2, 9]])
def test_delays_are_searched_on_uneven_subcarriers(offsets):
    ratios = 1 + 1e-3 * (torch.tensor(offsets).double() - 4)
    band = BandAperture(ratios, torch.float64)
    responses = band.response(band.grid).squeeze(-1)  # (F, N)
    matched = band.spectrum(responses[None, None, None]).abs()[0, 0, 0]
    assert matched.diagonal().min() > 0.97 * len(offsets)


@pytest.mark.parametrize("link", [{"bs_shape": 16}, {"bs_shape": 1, "ms_shape": 1, "K_P": 6}])
def test_the_noise_is_measured_without_a_model(link):
    view, found = measured(8, 25, K_I=32, phase_error_deg=60, angles="continuous", **link)
    ratios = (view.noise_bound * view.norm**2).flatten() / found.noise_var
    assert ratios.log10().abs().max() < 0.1


@pytest.mark.parametrize("layers", [2, 6])
def test_many_antennas_have_the_eigenbeams_of_the_dense_link(layers):
    view = measured(snr_db=40, bs_shape=40, K_I=12)[0]
    paths = PathNetwork(layers).unfold(view).state.station.paths
    coordinates = paths.coordinates.detach().requires_grad_()
    link = two_links.link_of(view, two_links.STATION, paths._replace(coordinates=coordinates))
    beams = two_links._eigenbeams(view, link, 2)[0, 0, 0, 0]
    assert distance(beams.mH @ beams, torch.eye(2)) < 1e-12
    sensed = link.sensed[0, 0, 0, 0]
    strongest = torch.linalg.svd(sensed.detach()).U[:, :2]
    found, best = ((each.mH @ sensed).abs().square().sum() for each in (beams, strongest))
    assert distance(found, best) < 1e-5
    slopes = (
        torch.autograd.grad(each, coordinates, retain_graph=True)[0] for each in (found, best)
    )
    assert torch.sub(*slopes).abs().max() < 1e-3 * best

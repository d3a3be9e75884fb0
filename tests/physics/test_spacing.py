"""An array's spacing may differ between its rows and its columns."""

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBLError, estimate_channel, load_model, simulate
from krosbl_torch.models.site import Site
from krosbl_torch.physics.arrays import Arrays
from krosbl_torch.simulation.propagation import wavefronts
from tests.helpers import distance

SPACING = ((0.3, 0.45), 0.5, 0.5)
PLACES = np.array(list(np.ndindex(4, 6))) * SPACING[0]  # in wavelengths


@pytest.mark.parametrize("metres", [5.0, None])
def test_a_wavefront_has_the_phases_of_the_true_distances(metres):
    cosines, far = np.array([0.5, -0.3]), metres or 1e7
    source = far * np.append(cosines, np.sqrt(1 - cosines @ cosines))
    lengths = np.linalg.norm(source - np.pad(PLACES - PLACES.mean(0), [(0, 0), (0, 1)]), axis=1)
    ranges = metres and torch.tensor([[metres]])
    array = Arrays.of((4, 6), 1, 1, SPACING).irs
    front = wavefronts(array, torch.tensor(cosines).view(1, 1, 2), torch.ones(1), ranges).flatten()
    assert distance(front / front[0], np.exp(-2j * np.pi * (lengths - lengths[0]))) < 1e-5


@pytest.mark.parametrize("method", ["auto", "nomp"])
def test_a_direction_is_found_over_a_band(method):
    cosines, frequencies = np.array([0.5, -0.3]), np.array([0.98e9, 0.99e9, 1e9, 1.01e9, 1.02e9])
    channel = np.exp(2j * np.pi * np.outer(frequencies / 1e9, PLACES @ cosines))
    random = np.random.default_rng(0)
    Theta = np.exp(2j * np.pi * random.random((24, 12)))
    Y = (channel @ Theta + 0.01 * random.normal(size=(5, 12)))[..., None, None]
    link = {"irs_shape": (4, 6), "spacing": SPACING, "frequencies": frequencies}
    found = estimate_channel(Y, np.ones((1, 1)), Theta, 1e-4, method, **link)
    assert np.abs(found.paths.irs[..., 0, :] - cosines).max() < 0.03
    if method == "auto":
        beyond = np.exp(2j * np.pi * 1.03 * PLACES @ cosines)
        assert distance(found.at([1.03e9]).cascaded.ravel(), beyond) < 0.01


def test_a_site_keeps_both_spacings(tmp_path):
    Site((4, 6), 8, SPACING, paths=1).save(tmp_path / "site.ckpt")
    assert load_model(tmp_path / "site.ckpt").irs.spacings == SPACING[0]


@pytest.mark.parametrize(
    ("shape", "spacing", "message"),
    [
        (24, SPACING, r"does not fit irs_shape \(24,\)"),
        ((4, 6), SPACING[0], "Each of the three may be a pair"),
        ((4, 6), ((0.3, -1), 0.5, 0.5), "at least"),
    ],
)
def test_a_pair_that_cannot_be_used_is_refused(shape, spacing, message):
    with pytest.raises(KroSBLError, match=message):
        simulate(irs_shape=shape, spacing=spacing, angles="continuous")


@pytest.mark.parametrize(
    "spacing",
    [np.ones((30, 30)), torch.ones(3, 200), torch.ones(3, 1, 200), [0.5] * 200, np.eye(2)],
)
def test_a_wrong_array_of_spacings_is_named_in_one_short_line(spacing):
    with pytest.raises(KroSBLError, match="spacing") as refusal:
        Arrays.of((4, 6), 2, 2, spacing)
    assert len(str(refusal.value)) < 220
    assert "\n" not in str(refusal.value)

"""3GPP links from Sionna: their geometry, their seeds, and what they leave alone."""

import importlib.util
import math
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from krosbl_torch import KroSBLError
from krosbl_torch.core.streams import seeded
from krosbl_torch.files.scenario import load_scenario
from krosbl_torch.simulation import tr38901
from krosbl_torch.training import ChannelDataModule

SMALL = {"source": "tr38901", "irs_shape": (4, 6), "ms_shape": 2, "bs_shape": (2, 3)}
needs_sionna = pytest.mark.skipif(
    not importlib.util.find_spec("sionna"), reason="the extra tr38901 is not installed"
)


def links(count, seed=0, **data):
    return load_scenario(SMALL | data).source.draw(count, seeded(seed, "test"))[:2]


def steps(H, axis):
    """Return each link's correlation (n,) between neighbours along `axis`."""
    size = H.shape[axis] - 1
    return (H.narrow(axis, 1, size) * H.narrow(axis, 0, size).conj()).flatten(1).mean(1)


@needs_sionna
def test_a_seed_decides_the_links_and_no_global_generator_moves():
    before = torch.get_rng_state()
    first = links(2)
    own = sys.modules["sionna.phy"].config.torch_rng("cpu")
    state = own.manual_seed(5).get_state()
    tr38901._link.cache_clear()
    again, other = links(2), links(2, seed=1)
    assert all(map(torch.equal, first, again))
    assert not any(map(torch.allclose, first, other))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(own.get_state(), state)


@needs_sionna
def test_threads_draw_the_links_of_their_own_seeds():
    alone = [links(1, seed) for seed in range(3)]
    tr38901._link.cache_clear()
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(links, [1] * 3, range(3)))
    torch.testing.assert_close(together, alone, rtol=0, atol=0)


@needs_sionna
@pytest.mark.parametrize(
    ("kind", "drop", "near", "far"), [("street_nlos", 8.5, 20, 80), ("office", 2, 5, 25)]
)
def test_elements_run_row_after_row(kind, drop, near, far):
    """The station lies below the surface and faces it, which fixes the phase steps at both."""
    H_bs = links(5, kind=kind)[0].view(5, 2, 3, 4, 6)
    up_at_station, along_station, down, along = (steps(H_bs, a).angle() for a in (1, 2, 3, 4))
    lowest, highest = (math.pi * drop / math.hypot(drop, distance) for distance in (far, near))
    assert lowest < down.median() < highest
    assert (down + up_at_station).abs().median() < 0.1
    assert along_station.abs().median() < 0.1 < 0.5 < along.std()


@needs_sionna
def test_a_walk_ends_at_the_still_link_and_turns_no_faster_than_its_speed():
    still, moving = (
        load_scenario(SMALL | keys).draw(2, seeded(0, "test")).channels
        for keys in ({}, {"frames": 32, "speed": 0.2})
    )
    torch.testing.assert_close(moving[:2], still[:2], rtol=0, atol=1e-5)
    tapered = moving.walk.movedim(1, -1) * torch.hann_window(32)
    power, shifts = torch.fft.fft(tapered).abs().square().sum((0, 1, 2)), torch.fft.fftfreq(32)
    assert power[shifts.abs() > 0.27].sum() < 1e-3 * power.sum() < power[shifts.abs() > 0.15].sum()


@needs_sionna
def test_a_user_out_of_sight_is_spread_wider():
    seen, hidden = (
        links(5, kind=kind)[1].view(5, 4, 6, 2) for kind in tr38901.KINDS if "_" in kind
    )
    assert steps(hidden, 2).abs().median() < 0.9 < steps(seen, 2).abs().median()
    torch.testing.assert_close(hidden.abs().square().mean((1, 2, 3)), torch.ones(5).double())


@needs_sionna
def test_training_batches_are_fresh_and_groups_share_the_station():
    data = ChannelDataModule(SMALL | {"users": 2}, batch_size=4)
    H_bs, H_ms, *_ = data.batch("train", 0).draw.channels
    assert [torch.equal(H_bs[0], H) for H in H_bs] == [True, True, False, False]
    assert not torch.equal(H_ms[0], H_ms[1])
    assert not torch.equal(H_ms, data.batch("train", 1).draw.channels.H_ms)


def test_the_error_names_the_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy.channel.tr38901", None)
    tr38901._sionna.cache_clear()
    with pytest.raises(KroSBLError, match=r"pip install '\.\[tr38901\]'"):
        load_scenario(SMALL)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"kind": "street"}, "street_los"),
        ({"source": "sionna"}, "tr38901"),
        ({"direct_db": 0}, "direct_db"),
        ({"irs_shape": (4096, 4096)}, "smaller arrays"),
    ],
)
def test_bad_keys_are_named(data, cause):
    with pytest.raises(KroSBLError, match=cause):
        load_scenario(SMALL | data)

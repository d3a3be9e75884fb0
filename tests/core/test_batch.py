"""Chunks, and the threads that take them."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from krosbl_torch import KroSBL
from krosbl_torch.core import devices
from krosbl_torch.core.batch import map_chunks
from tests.helpers import distance, sparse_problem


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(devices, "CPU_WORKING_SET", 1)
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def on_a_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@given(st.integers(1, 50), st.integers(1, 20))
def test_chunks_cover_the_batch_in_order_and_keep_to_their_size(count, size):
    parts = list(map_chunks(range(count).__getitem__, count, size, parallel=False))
    assert [index for part in parts for index in part] == list(range(count))
    assert all(0 < len(part) <= size for part in parts)


def test_chunks_run_at_once_with_one_thread_each(two_threads):
    both = threading.Barrier(2, timeout=20)
    counts = map_chunks(lambda _: (both.wait(), torch.get_num_threads())[1], 2, 1, parallel=True)
    assert list(counts) == [1, 1]


def test_chunks_on_threads_give_the_same(two_threads):
    problem, network = sparse_problem(7), KroSBL(5)
    assert distance(network(*problem).mean, list(network.iterates(*problem))[-1].mean) < 1e-12


def test_the_users_threads_keep_their_count_during_and_after(two_threads):
    both = threading.Barrier(2, timeout=20)

    def look(rows):
        both.wait()
        return on_a_new_thread(torch.get_num_threads)

    assert list(map_chunks(look, 2, 1, parallel=True)) == [2, 2]
    assert torch.get_num_threads() == on_a_new_thread(torch.get_num_threads) == 2


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_workers_follow_the_callers_modes(two_threads, mode):
    def modes(rows=None):
        product = torch.ones(1, 1) @ torch.ones(1, 1)
        return torch.is_grad_enabled(), product.is_inference(), product.dtype

    with mode():
        assert set(map_chunks(modes, 4, 1, parallel=True)) == {modes()}
    assert set(map_chunks(modes, 4, 1, parallel=True)) == {modes()}


def test_a_graph_is_recorded_on_the_callers_thread(two_threads):
    weight, saved = torch.ones(4, requires_grad=True), []

    def work(rows):
        return (weight[rows] if rows.start else torch.ones(1)).exp().grad_fn, threading.get_ident()

    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None):
        parts = list(map_chunks(work, 4, 1, parallel=True))
    assert [thread for node, thread in parts if node] == [threading.get_ident()] * 3
    assert (len(parts), len(saved)) == (4, 3)


def test_a_gradient_is_summed_in_one_order(two_threads):
    weight, terms = torch.ones((), requires_grad=True), 10 ** torch.linspace(-4, 4, 64).sin()

    def gradient(parallel):
        parts = map_chunks(lambda rows: weight * terms[rows], 64, 1, parallel=parallel)
        return torch.autograd.grad(sum(parts), weight)[0].item()

    assert {gradient(True) for _ in range(10)} == {gradient(False)}


def test_a_chunks_error_reaches_the_caller(two_threads):
    with pytest.raises(ZeroDivisionError):
        list(map_chunks(lambda rows: 1 / (rows.start - 2), 4, 1, parallel=True))


def test_a_layer_never_holds_more_than_its_budget(monkeypatch):
    network, counts = KroSBL(1), []
    network.layers[0].register_forward_hook(lambda _, __, new: counts.append(len(new.noise_var)))
    monkeypatch.setattr(devices, "CPU_WORKING_SET", 3 * network.footprint((4, 3, 5), (6, 4, 5)))
    network(*sparse_problem(7))
    assert counts == [2, 2, 3]

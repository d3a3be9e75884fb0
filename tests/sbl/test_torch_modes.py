"""torch's modes, transforms and wrappers each work, or are refused in plain words."""

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad, functional

from krosbl_torch import KroSBL, KroSBLError
from krosbl_torch.core import kron
from krosbl_torch.sbl.layer import LEARNABLE
from tests.helpers import RULES, distance, perturb, sparse_problem


def loss_of_y(rule="svd"):
    y, factors, noise_var = sparse_problem(1, dtype=torch.float64)
    return lambda y: KroSBL(2, rule)(y, factors, noise_var).mean.square().sum(), y


def gradients(network, loss):
    return torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(network.parameters()))])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("rule", ["svd", "fixed-point"])
@pytest.mark.parametrize("requires_grad", [False, True])
def test_forward_mode_is_refused(rule, requires_grad):
    loss, y = loss_of_y(rule)
    with forward_ad.dual_level(), pytest.raises(KroSBLError, match="forward-mode"):
        loss(forward_ad.make_dual(y.requires_grad_(requires_grad), torch.ones_like(y)))


@pytest.mark.parametrize(
    "derivative",
    [
        lambda loss, y: functional.jvp(loss, y, y),
        lambda loss, y: functional.hvp(loss, y, y),
        functional.hessian,
    ],
    ids=["jvp", "hvp", "hessian"],
)
def test_second_derivatives_are_refused(derivative):
    with pytest.raises(KroSBLError, match="second derivatives"):
        derivative(*loss_of_y())


def test_a_first_derivative_may_keep_its_graph():
    loss, y = loss_of_y()
    kept, plain = (functional.jacobian(loss, y, create_graph=keep) for keep in (True, False))
    assert distance(kept, plain) == 0


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacfwd, torch.vmap])
def test_function_transforms_are_refused(transform):
    loss, y = loss_of_y()
    with pytest.raises(KroSBLError, match=r"torch\.func transforms"):
        transform(loss)(y)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("tracer", [torch.export.export, torch.jit.trace])
def test_tracers_are_refused(tracer):
    loss, y = loss_of_y()

    class Wrapper(nn.Module):
        def forward(self, y):
            return loss(y)

    with pytest.raises(KroSBLError, match="tracing are not supported"):
        tracer(Wrapper(), (y,))


def replicate(module):
    """Do what `DataParallel` does on each GPU: parameters become plain, non-leaf attributes."""
    replica = module._replicate_for_data_parallel()
    for name, child in module._modules.items():
        replica._modules[name] = replicate(child)
    for name, parameter in module._parameters.items():
        setattr(replica, name, None if parameter is None else parameter.clone())
    return replica


def test_gradients_pass_through_a_replica():
    problem, network = sparse_problem(), perturb(KroSBL(2, learnable=["damping", "adaptive"]))
    found, expected = (
        gradients(network, module(*problem).mean.abs().sum())
        for module in (replicate(network), network)
    )
    assert distance(found, expected) < 1e-6


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_a_look_without_gradients_leaves_them_whole(mode):
    problem, network = sparse_problem(), perturb(KroSBL(2, learnable=True))

    def train(look):
        state = network.start(*problem)
        for layer in network.layers:
            state = layer(state)
            look(state.second_moment)
        output = network(*problem)
        look(lambda: (output.mean, output.variance))
        return gradients(network, (state.mean() + output.mean + output.variance).abs().sum())

    assert distance(train(lambda read: mode()(read)()), train(lambda read: None)) == 0


@pytest.mark.parametrize("rule", [*RULES, "own"])
def test_autocast_leaves_the_layers_in_their_precision(rule):
    def own(posterior):
        d = posterior.second_moment() + posterior.variance + posterior.mean.square()
        return [kron.unit(kron.unfold(d, axis).sum(2)) for axis in range(3)]

    problem, rule = sparse_problem(dtype=torch.float32), own if rule == "own" else rule
    classical = KroSBL(8, rule, "matched", 1e-4, 0.1, 1e-2, readout="rank-one")
    for network in (classical, perturb(KroSBL(2, rule, learnable=LEARNABLE))):
        with torch.autocast("cpu"):
            found = network(*problem).mean
        assert found.equal(network(*problem).mean)


def test_all_parameters_follow_the_default_device_and_dtype():
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            parameters = list(KroSBL(2, learnable=LEARNABLE).parameters())
    finally:
        torch.set_default_dtype(torch.float32)
    assert {(p.device.type, p.dtype) for p in parameters} == {("meta", torch.float64)}


def test_saved_tensor_hooks_hold_all_that_backward_needs():
    problem, network, held = sparse_problem(), KroSBL(2, learnable=True), []

    def pack(tensor):
        held.append(tensor.detach().clone())
        return len(held) - 1

    expected = gradients(network, network(*problem).mean.abs().sum())
    with torch.autograd.graph.saved_tensors_hooks(pack, held.__getitem__):
        output = network(*problem)
        loss = output.mean.abs().sum()
    output._posterior.W.data.fill_(torch.nan)  # as when a hook has moved it elsewhere
    assert distance(gradients(network, loss), expected) < 1e-6

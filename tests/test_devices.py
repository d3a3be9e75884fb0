"""No tensor is made on the default device where the input is on another."""

import traceback
from pathlib import Path

import pytest
import torch
from torch.overrides import TorchFunctionMode

import krosbl_torch
from krosbl_torch import estimate_channel, simulate

PACKAGE = str(Path(krosbl_torch.__file__).parent)
FACTORIES = {torch.arange, torch.linspace, torch.logspace, torch.eye, torch.fft.fftfreq}
FACTORIES |= {torch.zeros, torch.ones, torch.full, torch.empty, torch.tensor, torch.as_tensor}
FACTORIES |= {torch.rand, torch.randn, torch.randint, torch.randperm, torch.triu_indices}
LINK = {"angles": "continuous", "irs_shape": (2, 4), "ms_shape": 2, "bs_shape": 3, "K_I": 10}
LINK |= {"K_P": 2, "P_ms": 2, "P_bs": 1, "direct_db": 0}


class Strays(TorchFunctionMode):
    """Lists the package's lines that compute with a tensor that was made with no device.

    Such a tensor may be moved, or serve as an index or a scalar: a GPU allows those.
    """

    def __init__(self):
        super().__init__()
        self.homeless, self.found = {}, set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        result = function(*args, **kwargs)
        given = [*args, *kwargs.values()]
        given += [item for each in given if isinstance(each, list | tuple) for item in each]
        tensors = [each for each in given if isinstance(each, torch.Tensor)]
        name, origin = getattr(function, "__name__", ""), None
        if function in FACTORIES and kwargs.get("device") is None and not tensors:
            caller, frame, _ = traceback.extract_stack(limit=3)
            builds = "__init__" in (caller.name, frame.name)  # a module is moved as a whole
            if frame.filename.startswith(PACKAGE) and not builds:
                origin = f"{frame.filename}:{frame.lineno}"
        elif origins := [self.homeless[id(t)][1] for t in tensors if id(t) in self.homeless]:
            placed = [t for t in tensors if id(t) not in self.homeless]
            if name == "to" and (placed or any(isinstance(g, torch.device) for g in given)):
                return result.clone() if id(result) in self.homeless else result
            if not placed:
                origin = origins[0]
            elif not (name.endswith("etitem__") and id(args[0]) not in self.homeless):
                self.found |= {
                    self.homeless[id(t)][1] for t in tensors if id(t) in self.homeless and t.ndim
                }
        if origin and isinstance(result, torch.Tensor):
            self.homeless[id(result)] = result, origin  # held, so that its id stays its own
        return result


def test_a_stray_is_caught_and_a_moved_tensor_is_not():
    code = "torch.ones(2).to(y) + y\n(2 * torch.arange(2)) + y"
    with Strays() as strays:
        exec(compile(code, PACKAGE, "exec"), {"torch": torch, "y": torch.ones(2)})
    assert strays.found == {f"{PACKAGE}:2"}


@pytest.mark.filterwarnings("ignore::krosbl_torch.KroSBLWarning")
@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({"subcarriers": 2}, {"drift": "gain", "method": "unfolded-paths"}),
        ({"rf_chains": 2, "angles": "rayleigh"}, {"shared_link": True, "near_field": True}),
        *(({}, {"method": name}) for name in ("unfolded", "omp", "ls")),
    ],
)
def test_every_tensor_follows_the_input(keys, options):
    link = simulate(1, 20, **LINK | keys)
    told = {"frequencies": link.frequencies, "combiner": link.combiner, "irs_shape": (2, 4)}
    with Strays() as strays:
        found = estimate_channel(link.Y.cfloat(), *link[1:3], diagnose=False, **told, **options)
        found.channel(found.best_setting(bits=1))
    assert not strays.found

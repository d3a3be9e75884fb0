"""A pretend GPU: data on the CPU that reports `cuda:0`, and is refused where CUDA would refuse it.

    with PretendDevice() as gpu:
        estimate_channel(Y.to(gpu.device), X, Theta)
    gpu.calls, gpu.waits_and_copies, gpu.reads.most_common(), gpu.uploads.most_common()

A mark on a tensor's storage says that it is on the device, so views and autograd are torch's own.
CUDA's kernels and speed are not imitated. `Tf32` imitates the rounding of its matrix products.
"""

import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import krosbl_torch

PACKAGE = str(Path(krosbl_torch.__file__).parent)
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_", "_unsafe_index"}
# Besides pointwise calls, these take a host tensor with no axes as a number.
TAKE_NUMBERS = {"fill", "masked_fill", "index_fill", "where", "floor_divide", "rsub"}
TAKE_NUMBERS |= {"linspace", "logspace", *INDEXING}
# These make the host wait for a value, for the size of a result, or for an error code.
WAITS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "bincount"}
WAITS |= {"_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors"}
WAITS |= {"_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_lstsq", "linalg_pinv"}


def on_device(tensor):
    with torch._C.DisableTorchFunction():
        return hasattr(tensor.untyped_storage(), "_pretend")


def _mark(tensor):
    with torch._C.DisableTorchFunction():
        tensor.untyped_storage()._pretend = True
    return tensor


def _tensors(items):
    for item in items:
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, list | tuple):
            yield from _tensors(item)


def _call(op, args, kwargs):
    """Run a kernel. Inside a dispatch mode, torch would ignore the lazy conjugates that a kernel
    such as that of `pinv` makes for itself, and return a wrong result."""
    with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False):
        return op(*args, **kwargs)


def _package_line():
    frame = sys._getframe()
    while frame and not frame.f_code.co_filename.startswith(PACKAGE):
        frame = frame.f_back
    if frame is None:
        return "outside"
    return f"{frame.f_code.co_filename[len(PACKAGE) + 1 :]}:{frame.f_lineno}"


class PretendDevice(ExitStack):
    """A context in which `self.device` exists. `kind` is "cuda" or "mps".

    `calls` counts the kernels that ran on the device. `reads` counts the waits and the copies to
    the host, and `uploads` the copies to the device, both by the package's line and the call.
    """

    def __init__(self, kind="cuda"):
        super().__init__()
        self.device = torch.device(kind, 0)
        self.calls, self.reads, self.uploads = 0, Counter(), Counter()
        self.checking = True
        self.creates_on_device = False

    def __enter__(self):
        self.enter_context(_Functions(self))
        self.enter_context(_Kernels(self))
        return self

    @property
    def waits_and_copies(self):
        return self.reads.total() + self.uploads.total()

    def count(self, name, *, upload=False):
        (self.uploads if upload else self.reads)[_package_line(), name] += 1

    def is_named(self, device):
        return isinstance(device, int) or torch.device(device).type == self.device.type

    @contextmanager
    def unchecked(self):
        before, self.checking = self.checking, False
        try:
            yield
        finally:
            self.checking = before

    def move(self, tensor, there, dtype=None):
        """A copy on the device if `there`, and otherwise on the host."""
        with self.unchecked():
            copy = tensor.to(dtype or tensor.dtype, copy=True)
        self.count("copy", upload=there)
        if copy.grad_fn is not None:
            copy.grad_fn.register_hook(lambda grads, _: (self.move(grads[0], not there),))
        return _mark(copy) if there else copy


class _Functions(TorchFunctionMode):
    """Answers `.device`, `.to`, `.numpy` and `device=` before torch looks for a real GPU."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name == "__get__":
            return self.attribute(function, args)
        if name == "__set__" or name == "_parse_to":
            return function(*args, **kwargs)
        if name in ("to", "cpu", "cuda", "type_as") and isinstance(args[0], Tensor):
            return self.convert(name, args[0], args[1:], kwargs)
        if name in ("numpy", "__array__", "tolist", "__deepcopy__") and on_device(args[0]):
            return self.copy_out(function, name, args, kwargs)
        return self.compute(function, name, args, kwargs)

    def attribute(self, getter, args):
        field, device = getattr(getter.__self__, "__name__", ""), self.gpu.device
        if field in ("device", "is_cpu", "is_cuda", "is_mps") and on_device(args[0]):
            return device if field == "device" else field == f"is_{device.type}"
        return getter(*args)

    def convert(self, name, tensor, args, kwargs):
        there = {"cpu": False, "cuda": True}.get(name, on_device(tensor))
        dtype = tensor.dtype
        for item in (*args, *kwargs.values()):
            if isinstance(item, Tensor):
                there, dtype = on_device(item), item.dtype
            elif isinstance(item, torch.dtype):
                dtype = item
            elif isinstance(item, str | torch.device):
                there = self.gpu.is_named(item)
        if there != on_device(tensor):
            return self.gpu.move(tensor, there, dtype)
        return tensor.to(dtype, copy=kwargs.get("copy", False))

    def copy_out(self, function, name, args, kwargs):
        if name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError(f"can't convert {self.gpu.device} device type tensor to numpy")
        with self.gpu.unchecked():
            result = function(*args, **kwargs)
        if name == "__deepcopy__":
            return _mark(result)
        self.gpu.count(name)
        return result.copy()

    def compute(self, function, name, args, kwargs):
        gpu = self.gpu
        there = inputs_there = any(map(on_device, _tensors((*args, *kwargs.values()))))
        asked = kwargs.get("device") is not None
        if asked:
            there, kwargs["device"] = gpu.is_named(kwargs["device"]), "cpu"
        if name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            if isinstance(args[-1] if name == "new_tensor" else args[0], Tensor):
                result = function(*args, **kwargs)
            else:  # A list, even one of device tensors, is gathered on the host.
                there = there and (asked or name == "new_tensor")
                with gpu.unchecked():
                    result = function(*args, **kwargs)
            return result if on_device(result) == there else gpu.move(result, there)
        if there and kwargs.get("generator") is not None:
            raise RuntimeError(f"Expected a '{gpu.device.type}' generator but found 'cpu'")
        if asked and there != inputs_there and any(True for _ in _tensors(args)):
            return gpu.move(function(*args, **kwargs), there)  # as in zeros_like(x, device=...)
        if name == "__getitem__" or name == "__setitem__":
            there = on_device(args[0])
        before, gpu.creates_on_device = gpu.creates_on_device, there
        try:
            return function(*args, **kwargs)
        finally:
            gpu.creates_on_device = before


@cache
def _is_composite(op):
    return torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), COMPOSITE)


@cache
def _takes_numbers(op):
    name = op.overloadpacket.__name__
    if name in TAKE_NUMBERS or name.rstrip("_") in TAKE_NUMBERS or name.startswith("_foreach"):
        return True
    out_of_place = getattr(getattr(torch.ops.aten, name.rstrip("_"), None), op._overloadname, op)
    return torch.Tag.pointwise in (*op.tags, *out_of_place.tags)


class _Kernels(TorchDispatchMode):
    """Checks and counts every kernel, in the backward pass too, and marks its results."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        with torch._C.DisableTorchFunction():
            if not self.gpu.checking or op.namespace != "aten":
                return op(*args, **kwargs)
            if _is_composite(op):  # These arrive whole in inference mode.
                with self:
                    return op._op_dk(COMPOSITE, *args, **kwargs)
            return self.run(op, op.overloadpacket.__name__, args, kwargs)

    def run(self, op, name, args, kwargs):
        inputs = list(_tensors((*args, *kwargs.values())))
        hosts = [tensor for tensor in inputs if not hasattr(tensor.untyped_storage(), "_pretend")]
        there = len(hosts) < len(inputs) or (self.gpu.creates_on_device and not inputs)
        if name == "lift_fresh":  # A list or a number has just become a tensor.
            there = there or (self.gpu.creates_on_device and inputs[0].ndim > 0)
            hosts = []
        elif name == "copy_":
            there = on_device(args[0])
            if len(hosts) == 1 and inputs[-1].ndim:
                self.gpu.count(name, upload=there)
        elif there and hosts:
            self.check_hosts(op, name, args, hosts)
        result = _call(op, args, kwargs)
        if there:
            self.count(op, name, args, kwargs)
            kept = {tensor.untyped_storage()._cdata for tensor in hosts}
            for tensor in _tensors([result]):
                if (storage := tensor.untyped_storage())._cdata not in kept:
                    storage._pretend = True
        return result

    def check_hosts(self, op, name, args, hosts):
        """A kernel on the device takes host tensors only as indices or as numbers."""
        if name in INDEXING:
            if not on_device(args[0]):
                raise RuntimeError("indices should be on the cpu, as the indexed tensor is")
            indices = {id(tensor) for tensor in _tensors(args[1])}
            hosts = [tensor for tensor in hosts if id(tensor) not in indices]
            self.gpu.count("index", upload=True)
        writes_host = op._schema.is_mutable and not on_device(next(_tensors(args)))
        if writes_host or any(tensor.ndim or not _takes_numbers(op) for tensor in hosts):
            raise RuntimeError(f"Expected all tensors to be on the same device ({name})")

    def count(self, op, name, args, kwargs):
        self.gpu.calls += not op.is_view
        indices = _tensors(args[1]) if name in INDEXING else ()
        masked = any(index.dtype == torch.bool and on_device(index) for index in indices)
        unsized = name == "repeat_interleave" and "output_size" not in kwargs
        if name in WAITS or masked or unsized:
            self.gpu.count(name)


class Tf32(TorchDispatchMode):
    """Rounds the inputs of products and convolutions to ten bits where torch's settings allow it.

    `set_float32_matmul_precision("high")` allows it for products. Convolutions allow it by default.
    """

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name, kwargs = op.overloadpacket.__name__, kwargs or {}
        if name in ("matmul", "einsum", "linear", "conv2d", "conv3d"):
            with self:
                return op._op_dk(COMPOSITE, *args, **kwargs)
        first = {"mm": 0, "bmm": 0, "addmm": 1, "baddbmm": 1}.get(name)
        if first is not None and torch.backends.cuda.matmul.fp32_precision == "tf32":
            if min(*args[first].shape[-2:], args[first + 1].shape[-1]) > 1:  # not with a vector
                args = (*args[:first], *map(_ten_bits, args[first:]))
        elif name == "convolution" and torch.backends.cudnn.conv.fp32_precision == "tf32":
            args = (*map(_ten_bits, args[:2]), *args[2:])
        return _call(op, args, kwargs)


def _ten_bits(tensor):
    if tensor.dtype == torch.complex64:
        parts = torch.view_as_real(tensor.resolve_conj())
        return torch.view_as_complex(_ten_bits(parts))
    if tensor.dtype != torch.float32:
        return tensor
    bits = tensor.resolve_neg().contiguous().view(torch.int32)
    return ((bits + 0x1000) & ~0x1FFF).view(torch.float32)

"""Small pilots whose axes all differ in size, and writers for each format."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse
import torch

from krosbl_torch.files import PilotFile

DATA = Path(__file__).parent / "data"

# The contents of data/estimate_v1.* and data/design_v1.*, which must open for good.
ESTIMATE = {
    "H": np.arange(24).reshape(2, 3, 4) * (1 - 1j),
    "noise_var": np.array([0.5, 0.25]),
    "predicted_nmse": np.array([0.125, 0.0625]),
    "path_count": np.array([3, 1]),
    "path_gains": np.array([[1, 2, 3], [4j, 0, 0]]),
    "path_irs": np.arange(12).reshape(2, 3, 2) / 16,
    "path_ms": np.arange(6).reshape(2, 3, 1) / 8,
    "path_bs": np.arange(6).reshape(2, 3, 1) / -8,
}
# And of data/estimate_v2.*
WIDEBAND_ESTIMATE = ESTIMATE | {
    "H": np.arange(120).reshape(2, 5, 3, 4) * (1 - 1j),
    "H_direct": np.arange(30).reshape(2, 5, 3, 1) * 1j,
    "path_delays": np.array([[0, 1, 2], [3, 0, 0]]) / 2**30,
    "path_curvatures": np.arange(18).reshape(2, 3, 3) / 4,
    "frequencies": 28e9 + 1e6 * np.arange(5),
}
# And of data/estimate_v3.*
CAPTURED_ESTIMATE = WIDEBAND_ESTIMATE | {
    "setting_gains": np.arange(12).reshape(2, 6) * (1 + 2j),
    "setting_delays": np.arange(12).reshape(2, 6) / 2**30,
    "phase_known": np.array([False, True]),
    "best_setting": 1j ** np.arange(8).reshape(2, 4),
}
MOVING_ESTIMATE = CAPTURED_ESTIMATE | {
    "element_gains": np.arange(8).reshape(2, 4) * (1 - 2j),
    "times": np.arange(12).reshape(2, 6) / 4,
    "next_settings": 1j ** np.arange(24).reshape(2, 4, 3),
}
# And of data/estimate_v5.*
WIRED_ESTIMATE = MOVING_ESTIMATE | {
    "best_setting": 1j ** np.arange(16).reshape(2, 4, 2),
    "link_bs": np.arange(120).reshape(2, 5, 3, 4) * (2 + 1j),
    "link_ms": np.arange(40).reshape(2, 5, 4, 1) * (2 - 1j),
    "terms_bs": np.arange(240).reshape(2, 5, 2, 3, 4) * (1 + 1j),
    "terms_ms": np.arange(80).reshape(2, 5, 2, 4, 1) * (1 - 1j),
    "path_panels": np.array([[1, 0, 1], [0, 0, 0]]),
    "group_size": np.array([2, 2]),
    "mutual_coupling": np.arange(16).reshape(4, 4) * 1j / 64,
}
DESIGN = np.arange(6).reshape(2, 3) + 1j, np.arange(20).reshape(5, 4) - 1j


def gaussian(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=(*shape, 2)).view(complex)[..., 0]


def pilots(n=2, K_I=5, B=4, K_P=3, M=6, L=7):
    Y, X, Theta = gaussian(n, K_I, B, K_P), gaussian(M, K_P), gaussian(L, K_I, seed=1)
    return PilotFile(Y, X, Theta, np.arange(1, n + 1) / 8)


def as_matlab(sample):
    """The variables as MATLAB holds them: batch last, and no trailing axes of size 1."""
    Y = sample.Y.transpose(2, 3, 1, 0)
    while Y.ndim > 2 and Y.shape[-1] == 1:
        Y = Y[..., 0]
    return sample._asdict() | {"Y": Y, "noise_var": sample.noise_var[None]}


def cell(matrices, *grid):
    """A cell array of shape `grid`, filled in column-major order."""
    cells = np.empty(len(matrices), object)
    for index, matrix in enumerate(matrices):
        cells[index] = matrix
    return cells.reshape(grid, order="F")


def assert_same(found, expected):
    for actual, wanted in zip(found, expected, strict=True):
        np.testing.assert_array_equal(actual, wanted, strict=True)


def save_npz(path, variables, save=np.savez):
    with path.open("wb") as file:
        save(file, **variables)


def save_pt(path, variables):
    def tensors(value):
        if isinstance(value, dict):
            return {name: tensors(each) for name, each in value.items()}
        return torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value

    with path.open("wb") as file:
        torch.save(tensors(variables), file)


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


def save_npy(folder, variables):
    folder.mkdir(exist_ok=True)
    for name, value in variables.items():
        np.save(folder / f"{name}.npy", value)


def save_v73(path, variables):
    """Lay out `variables` as MATLAB does, without the library's own writer."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def _put(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, content in value.items():
            _put(node, field, content)
    elif scipy.sparse.issparse(value):
        node, kind = group.create_group(name), "double"
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        node["jc"], node["ir"] = value.indptr.astype("u8"), value.indices.astype("u8")
        node["data"] = _records(value.data)
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])), "char"
    elif (value := np.atleast_2d(value)).size == 0:
        node, kind = group.create_dataset(name, data=np.uint64(value.shape)), "double"
        node.attrs["MATLAB_empty"] = np.uint8(1)
    elif value.dtype == object:
        store = group.file.require_group("#refs#")
        cells = [_put(store.create_group(str(len(store))), "a", each).ref for each in value.T.flat]
        references = np.array(cells, h5py.ref_dtype).reshape(value.T.shape)
        node, kind = group.create_dataset(name, data=references), "cell"
    else:
        node = group.create_dataset(name, data=_records(value.T), compression="gzip")
        kind = value.real.dtype.name
        kind = {"float64": "double", "float32": "single", "bool": "logical"}.get(kind, kind)
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def _records(values):
    if np.iscomplexobj(values):
        return np.rec.fromarrays([values.real, values.imag], names="real,imag")
    return values.astype("u1") if values.dtype == bool else values


MAT_WRITERS = {
    "v6": partial(scipy.io.savemat, appendmat=False),
    "v7": partial(scipy.io.savemat, appendmat=False, do_compression=True),
    "v7.3": save_v73,
}
WRITERS = MAT_WRITERS | {
    "npz": save_npz,
    "npz-deflated": partial(save_npz, save=np.savez_compressed),
    "pt": save_pt,
    "hdf5": save_hdf5,
}
CONTAINERS = WRITERS | {"npy": save_npy}

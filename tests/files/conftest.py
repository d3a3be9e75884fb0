import pytest

from tests.files.samples import MAT_WRITERS, WRITERS


def saver(folder, writer):
    def save(variables, name="file"):
        writer(folder / name, variables)
        return folder / name

    return save


@pytest.fixture(params=MAT_WRITERS)
def mat(request, tmp_path):
    """Save variables in each version of .mat in turn, and return the path."""
    return saver(tmp_path, WRITERS[request.param])


@pytest.fixture
def v7(tmp_path):
    return saver(tmp_path, WRITERS["v7"])


@pytest.fixture
def npz(tmp_path):
    return saver(tmp_path, WRITERS["npz"])

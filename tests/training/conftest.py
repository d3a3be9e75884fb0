import pytest


@pytest.fixture
def no_picture(monkeypatch):
    """Drawing the spectra takes longer than a small run."""
    monkeypatch.setattr("krosbl_torch.training.module.show_spectra", lambda *_: None)

import pytest


@pytest.fixture
def no_figures(monkeypatch):
    """Spare the time that drawing takes."""
    monkeypatch.setattr("krosbl_torch.evaluation.figures.write", lambda *_: {})

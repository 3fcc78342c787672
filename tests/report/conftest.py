import pytest

from phfit.report.figures import Chart


@pytest.fixture
def text_only(monkeypatch):
    """Pages without their figures, which take most of a page's time."""
    monkeypatch.setattr(Chart, "rendered", lambda *_: b"")

"""A fixture for tests that read a fit's estimates, and would spend their time on its intervals."""

import pytest


@pytest.fixture
def few_draws(monkeypatch):
    monkeypatch.setattr("bayesjoint.reports.draws._LENGTH", 50)

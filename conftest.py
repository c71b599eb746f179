"""Runs every test, and every example in a docstring, in an empty folder of its own."""

import pytest


@pytest.fixture(autouse=True)
def in_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

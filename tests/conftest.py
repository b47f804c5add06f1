"""Fixtures that several test files share."""

import sys

import pytest


@pytest.fixture
def in_a_new_folder(tmp_path, monkeypatch):
    """Work in an empty folder, and forget what the test adds to the path."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

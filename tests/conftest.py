"""Fixtures that several test files share."""

import os
import sys

import pytest

# The tests run on every core already. Idle threads of BLAS and torch would spin beside them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def no_word_of_compiling(monkeypatch):
    """Which test meets a kernel first depends on their order, and its output must not."""
    monkeypatch.setattr("mmwave_lab.cli.flags._announce_compiling", lambda: None)


@pytest.fixture
def in_a_new_folder(tmp_path, monkeypatch):
    """Work in an empty folder, and forget what the test adds to the path."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

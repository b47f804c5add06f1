"""The README and the docs: their Python runs, and their links lead somewhere."""

import re
import shlex
import sys
from pathlib import Path

import pytest

from mmwave_lab.cli import main

from helpers import ROOT

PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    *sorted(p for p in ROOT.glob("docs/**/*.md") if "_build" not in p.parts),
]


@pytest.fixture
def own_folder(tmp_path, monkeypatch):
    """Work in an empty folder, and forget the modules that a page writes there."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    yield
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [*filter(python_blocks, PAGES)], ids=lambda page: page.name)
@pytest.mark.usefixtures("own_folder")
def test_code_blocks_run(page):
    namespace = {"__name__": "example"}
    for block in python_blocks(page):
        if file := re.match(r"# (\w+\.py)\n", block):
            Path(file[1]).write_text(block)
        else:
            exec(compile(block, page.name, "exec"), namespace)
    if page.parent.name in ("tutorials", "guides"):
        for line in re.findall(r"^mmwave-gym (.*)", page.read_text(), re.MULTILINE):
            words = shlex.split(re.sub(r" --(drops|steps) \d+", "", line))
            brief = (
                "--steps 1 --n-envs 8 --validation-drops 2"
                if words[0] == "train"
                else "--drops 1 --jobs 1" * (words[0] != "replay")
            )
            assert main([*words, *brief.split()]) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []

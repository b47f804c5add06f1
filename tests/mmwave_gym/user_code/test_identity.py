"""What counts as the same code, and what as other code."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

from mmwave_gym.user_code.code import Code
from mmwave_gym.user_code.identity import identity, is_same

from helpers import ROOT

pytestmark = pytest.mark.usefixtures("in_a_new_folder")
# Each is a notebook's cell that defines `it`, with a gap for a number.
CELLS = {
    "constant": "def it(x): return x * {}",
    "default": "def it(x, price={}): return x * price",
    "keyword": "def it(x, *, price={}): return x * price",
    "global": "PRICE = {}\ndef it(x): return x * PRICE",
    "helper": "def price(): return {}\ndef it(x): return [y * price() for y in x]",
    "closure": "def make(price): return lambda x: x * price\nit = make({})",
    "partial": "import functools\nit = functools.partial(lambda x, price: x * price, price={})",
    "class": "class it:\n    def __call__(self, x): return x * {}",
    "base": "class Base:\n    price = {}\nclass it(Base): pass",
    "property": "class it:\n    @property\n    def price(self): return {}",
    "static": "class it:\n    @staticmethod\n    def price(): return {}",
    "object": "class A: pass\nit = A()\nit.price = {}",
    "slots": "class A: __slots__ = ('price',)\nit = A()\nit.price = {}",
    "method": "class A:\n    def act(self): pass\na = A()\na.price = {}\nit = a.act",
    "dataclass": "import dataclasses\nit = dataclasses.make_dataclass('A', [('price', int, {})])()",
    "array": "import numpy\nw = numpy.zeros(5000)\nw[2500] = {}\ndef it(x): return w",
    "weights": "import torch\ntorch.manual_seed({})\nit = torch.nn.Linear(2, 2)",
    "generator": "import numpy\nit = numpy.random.default_rng({})",
    "cached": "import functools\n@functools.cache\ndef it(): return {}",
    "numba": "import numba\n@numba.njit\ndef it(): return {}",
    "set": "def it(x): return x in {{'a', 'b', 'c', {}}}",
    "cycle": "it = [{}]\nit.append(it)",
    "variable": "import os\nos.environ['A_PRICE'] = '{}'\ndef it(): return os.environ['A_PRICE']",
}


def made(text):
    exec(text, names := {"__name__": "__main__"})
    return identity(names["it"])


@pytest.mark.parametrize("kind", CELLS)
def test_a_changed_number_shows_wherever_it_lies(kind, monkeypatch):
    monkeypatch.setenv("A_PRICE", "")
    first, again = (made(x + CELLS[kind].format(1)) for x in ("", "# new\n\nseed = 7\n"))
    assert is_same(first.text, again.text) is True
    assert is_same(first.text, made(CELLS[kind].format(2)).text) is False


def test_what_cannot_be_read_or_is_of_another_python_cannot_be_told():
    stream, known = made("it = (x for x in [1])"), identity(partial(max, 1))
    assert is_same(stream.text, stream.text) is None
    assert is_same(known.text, known.text.replace("cpython-3", "cpython-4")) is None


@pytest.mark.parametrize("imported", ["at the top", "inside"])
def test_a_file_is_known_in_any_process_and_with_its_helpers(imported):
    top, inside = ("import prices\n", "") if imported == "at the top" else ("", "import prices; ")
    Path("mine.py").write_text(f"{top}def it(x):\n    {inside}return x in {{'a', prices.PRICE}}")
    Path("prices.py").write_text("PRICE = 1")
    here = identity(Code("reward", "mine.py:it")).text
    program = (
        "from mmwave_gym.user_code import code, identity\n"
        "print(identity.identity(code.Code('reward', 'mine.py:it')).text)"
    )
    run = partial(subprocess.run, capture_output=True, text=True, check=True)
    there = run([sys.executable, "-c", program], env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert there.stdout.strip() == here
    Path("prices.py").write_text("PRICE = 2")  # within the second, and of the same size
    assert identity(Code("reward", "mine.py:it")).text != here

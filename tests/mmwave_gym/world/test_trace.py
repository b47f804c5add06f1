"""Traces: the forms that a file may have, and the stretches that UEs play."""

import tracemalloc
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from mmwave_gym import TASKS, ChannelSet, seeds
from mmwave_gym.world.own_world import OwnWorld
from mmwave_gym.world.trace_file import read_packets

from helpers import DATA

pytestmark = pytest.mark.usefixtures("in_a_new_folder")
XR = "mmwave_gym:MmWave-XR-v0"
PLAIN = "42174,0.016\n500,0.02\n1250000,1.5\n"
FORMS = {
    "comments": "# bytes, seconds\n\n" + PLAIN + "# end\n",
    "title": "My capture\n\n" + PLAIN,
    "header": "Bytes,GAP_S\n" + PLAIN,
    "others": 'A title, with commas\nnote,gap_ms,bits\n"a, b",16,337392\n,20,4000\nc,1500,1e7\n',
    "times": "time_ms\tmbit\n1016\t0.004\n1000\t0.337392\n1036\t10\n",
    "german": "sep=;\nbytes;gap_s\n42.174;0,016\n;\n500;0,02\n1.250.000;1,5\n",
    "french": "42\u202f174;0,016;\n500;0,02;\n1\xa0250\xa0000;1,5;\n",
    "quoted": '"42,174","0.016"\n"500","0.02"\n"1,250,000","1.5"',
    "commas": '42174,"0,016"\n500,"0,02"\n1250000,"1,5"',
    "spaces": "  42174   0.016\n500 0.02\n1250000 1.5\n",
    "padded": ",42174 , 0.016\n,500, 0.02\n,1250000.0,1.5\n",
}


def read(text, encoding="utf-8", newline="\n"):
    Path("trace.csv").write_text(text, encoding, newline=newline)
    return read_packets(Path("trace.csv"))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\r"), ("utf-8-sig", "\r\n"), ("utf-16", "\n")]
)
def test_every_form_gives_the_same_packets(form, encoding, newline):
    packets = read(FORMS[form], encoding, newline)
    np.testing.assert_allclose(packets.mbit, [0.337392, 0.004, 10])
    np.testing.assert_allclose(packets.time_s, [0, 0.016, 0.036])
    assert packets.duration_s == pytest.approx(0.036 if form == "times" else 1.536)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("No.;Time (s);Length\n1;0.5;100\n", "no time and size that we can read"),
        ("bytes,gap_s\n", "no packets"),
        ("size,time\n" + PLAIN, "line 1: 'size,time' is neither a packet nor a header"),
        ("# time_s,bytes\n0,100\n1,200\n", "A header has no #"),
        ("bytes,time_s,gap_s\n1,2,3\n", "not bytes, time_s, gap_s"),
        ("42174,oops\n" + PLAIN, "line 1"),
        (PLAIN + "42174,0,016\n", "line 4: .* must have 2 columns"),
        (PLAIN + "100\n", "line 4"),
        (PLAIN + "#DIV/0!,1\n", "line 4: bytes must be"),
        ("#N/A,1\n" + PLAIN, "line 1"),
        (PLAIN + "100,nan\n", "line 4: gap_s must be a number of at least 0, not 'nan'"),
        (PLAIN + "-100,1\n", "line 4: bytes must be"),
        (PLAIN + "100,\n", "line 4: gap_s must be"),
        ("42.174;0.016\n", "line 1: bytes is ambiguous"),
        ("bytes\tgap_ms\n100\t16,667\n", "line 2: gap_ms is ambiguous"),
        ("100;0,5\n100;0.5\n", "line 1: gap_s must be"),
        ("".join(f"100,{n / 60}\n" for n in range(20)), "does not seem to hold bytes and then"),
        ("0.016,42174\n0.017,40000\n", "does not seem to hold bytes and then"),
    ],
)
def test_what_is_damaged_or_ambiguous_is_refused(text, message):
    with pytest.raises(ValueError, match=rf"The trace trace\.csv, .*{message}"):
        read(text)


def write_clock(name, seconds=10, offset=0):
    """A packet every 10 ms, whose size in Mbit is the share of the file that has passed."""
    rows = (f"{n / 100},{offset + n / 100 / seconds}\n" for n in range(100 * seconds + 1))
    Path(name).write_text("time_s,mbit\n" + "".join(rows))


def test_each_ue_plays_a_stretch_of_its_own_inside_its_drops_part():
    Path("traces").mkdir()
    write_clock("traces/a.csv"), write_clock("traces/b.CSV", 3, offset=1)
    world, config = OwnWorld.of("traces"), TASKS["xr"]
    channels = ChannelSet.load(DATA / "channels-v1.npz")
    for imported, first, (low, high) in [
        (None, seeds.TRAINING.start, (0, 0.6)),
        (None, seeds.VALIDATION.start, (0.6, 0.8)),
        (None, 0, (0.8, 1)),
        (channels.part("train"), 0, (0, 0.6)),
        (channels.part("test"), seeds.TRAINING.start, (0.8, 1)),
    ]:
        drops = [world.draw(config, imported, first + n, 0).arrivals for n in range(20)]
        shares = np.concatenate([each.mbit for each in drops]) % 1
        assert low <= shares.min() < low + 0.02 and high - 0.02 < shares.max() < high
    assert np.array_equal(np.bincount(drops[0].ue), [50] * 16)
    starts = drops[0].mbit[drops[0].number == 0]
    assert len(set(starts)) > 8 and starts.min() < 1 < starts.max()
    assert set(np.diff(drops[0].block[drops[0].ue == 0])) == {2}
    with pytest.raises(ValueError, match=r"b\.CSV is too short: it lasts 3 s, and must last 5 s"):
        gym.make(XR, arrivals="traces", n_blocks=200)
    with pytest.warns(UserWarning, match="load_mbps does nothing with a trace"):
        gym.make(XR, arrivals="traces", load_mbps=5)


def test_a_trace_takes_memory_in_proportion_and_is_held_once():
    Path("long.csv").write_text("1500,0.001\n" * 50_000)
    tracemalloc.start()
    first = OwnWorld.of("long.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * 50_000
    envs = [
        gym.make(XR, arrivals="long.csv").unwrapped,
        gym.make_vec(XR, 8, arrivals=Path("long.csv")),
    ]
    assert all(env._cells.world.arrivals is first.arrivals for env in envs)
    write_clock("long.csv")
    assert OwnWorld.of("long.csv").arrivals is not first.arrivals

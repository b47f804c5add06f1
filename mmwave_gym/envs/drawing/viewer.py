"""Whole frames, and the window that shows them."""

import time
from typing import Any

import gymnasium
import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from mmwave_gym.cell.cells import Cells
from mmwave_gym.envs.drawing.cell_picture import draw_cell
from mmwave_gym.envs.drawing.network_picture import draw_network
from mmwave_gym.envs.drawing.scene import NetworkScene, Scene

Frame = NDArray[np.uint8]
WIDTH, HEIGHT, _DPI = 960, 544, 100  # Video codecs want multiples of 16.
_STYLE: dict[Any, Any] = {"font.size": 9, "axes.titlesize": 10, "axes.titley": 1.0}


class Viewer:
    """Draws frames, and in "human" mode shows them in a window at `fps` a second."""

    def __init__(self, render_mode: str, fps: float) -> None:
        self._human, self._period = render_mode == "human", 1 / fps
        self._window = _open_window() if self._human else None
        self._due = 0.0
        if self._window is not None:  # Once the user closes it, the env runs on at full speed.
            self._window.canvas.mpl_connect("close_event", lambda _: setattr(self, "_window", None))

    def render(self, cells: Cells, number: int) -> Frame | None:
        """Return a frame [HEIGHT, WIDTH, 3] of an env, or show it."""
        if not self._human:
            return frame_of(cells, number)
        if (window := self._window) is not None:
            window.axes[0].images[0].set_data(frame_of(cells, number))
            window.canvas.draw()
            window.canvas.flush_events()
            window.canvas.start_event_loop(max(self._due - time.monotonic(), 1e-3))
            self._due = time.monotonic() + self._period
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)
            self._window = None


def _open_window() -> Figure | None:
    from matplotlib import pyplot  # Only a window needs pyplot, which picks a global backend.

    try:
        window = pyplot.figure(figsize=(WIDTH / _DPI, HEIGHT / _DPI), dpi=_DPI)
    except ImportError:  # The user's backend needs a display or a toolkit that is not there.
        window = None
    if window is None or not window.canvas.required_interactive_framework:
        if window is not None:
            pyplot.close(window)
        gymnasium.logger.warn(
            "render_mode='human' shows nothing: Matplotlib has no display or no window toolkit "
            "here. Use render_mode='rgb_array', and RecordVideo to keep the frames."
        )
        return None
    window.add_axes((0, 0, 1, 1)).set_axis_off()
    window.axes[0].imshow(np.full((HEIGHT, WIDTH, 3), 255, np.uint8))
    window.show()
    return window


def frame_of(cells: Cells, number: int) -> Frame:
    """Return the picture of one env's cell, or of its network."""
    return draw((NetworkScene if cells.site_axis else Scene).of(cells, number))


def draw(shown: Scene | NetworkScene) -> Frame:
    """Return the picture of a scene. It does not depend on the user's Matplotlib settings."""
    scene = shown if isinstance(shown, Scene) else shown.cells[0]
    with matplotlib.style.context(["default", _STYLE]):
        figure = Figure((WIDTH / _DPI, HEIGHT / _DPI), dpi=_DPI)
        title = "A new drop, before its first mega block"
        if scene.n_sent:
            gm = f"{scene.gm:.1f} Mbit/s" if scene.gm else "0 until all are served"
            score = f"Geometric mean of the UEs' throughputs so far: {gm}"
            if scene.config.has_traffic:
                share = "none due yet" if np.isnan(scene.on_time) else f"{scene.on_time:.1%}"
                score = f"Packets on time so far: {share}"
            title = f"Mega block {scene.n_sent:,} of {scene.config.n_blocks:,}      {score}"
        figure.text(0.02, 0.955, title, size=12, weight="bold")
        if isinstance(shown, NetworkScene):
            draw_network(figure, shown)
        else:
            draw_cell(figure, scene)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()  # type: ignore[no-untyped-call]
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()  # type: ignore[no-untyped-call]

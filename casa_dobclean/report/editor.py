"""The window in which a user draws the mask."""

from __future__ import annotations

import importlib
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureManagerBase, MouseButton
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.widgets import Button, PolygonSelector, RectangleSelector
from scipy import ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.report import maps, plots
from casa_dobclean.report.content import Sky


class Windows:
    """A mask as regions that can be deleted one by one. With none, the whole field is searched."""

    def __init__(self, mask: Array) -> None:
        self.shape = mask.shape
        self.regions: list[Array] = []  # flat pixel indices, oldest first
        if not mask.all():
            islands = ndimage.value_indices(ndimage.label(mask)[0], ignore_value=0)
            self.regions = [np.ravel_multi_index(pixels, self.shape) for pixels in islands.values()]

    def add(self, vertices: Array) -> None:
        """Add the pixels whose centres lie in the polygon with these (n, 2) corners, in pixels."""
        low = np.maximum(np.ceil(vertices.min(axis=0)).astype(int), 0)
        high = np.maximum(np.minimum(np.floor(vertices.max(axis=0)).astype(int) + 1, self.shape), low)
        pixels = np.indices(high - low).reshape(2, -1).T + low
        inside = pixels[Path(vertices).contains_points(pixels)]
        if inside.size:
            self.regions.append(np.ravel_multi_index(tuple(inside.T), self.shape))

    def delete_at(self, x: float, y: float) -> None:
        """Delete the newest region that holds this position."""
        pixel = np.ravel_multi_index((round(x), round(y)), self.shape, mode="clip")
        holding = [index for index, region in enumerate(self.regions) if pixel in region]
        if holding:
            del self.regions[holding[-1]]

    def mask(self) -> Array:
        mask = np.full(self.shape, not self.regions)
        for region in self.regions:
            mask.flat[region] = True
        return mask


TITLE = "tdobclean"
FIGURE: dict[str, Any] = {"figsize": (13, 5.4), "dpi": 90}
TOOLKITS = ("tkagg", "qtagg", "macosx", "gtk3agg")
TOOLS = {
    "box": "Drag on the residual to add a box.",
    "polygon": "Click the corners on the residual, and the first one again to close.",
    "delete": "Click a window to delete it.",
}
BUTTONS = {  # action: label, key
    "box": ("Box", "b"),
    "polygon": ("Polygon", "p"),
    "delete": ("Delete", "d"),
    "continue": ("Continue", "c"),
    "finish": ("Run to the end", "r"),
    "stop": ("Stop", "s"),
}


class NoDisplayError(RuntimeError):
    """No toolkit could open a window."""


def open_window(figure: Figure) -> FigureManagerBase:
    """Give `figure` a window, not yet shown. This avoids pyplot, whose backend and figures are the user's."""
    reasons = []
    for toolkit in TOOLKITS:
        try:
            backend = importlib.import_module(f"matplotlib.backends.backend_{toolkit}")
            manager: FigureManagerBase = backend.FigureCanvas.new_manager(figure, 0)
        except Exception as error:  # each toolkit has its own exception for a missing display
            reasons.append(f"{toolkit}: {error}")
        else:
            return manager
    raise NoDisplayError(reasons[0])


def require_display() -> None:
    open_window(Figure()).destroy()


class Editor:
    """Shows the state of a run and lets the user change `windows` in place."""

    def __init__(self, figure: Figure, sky: Sky, samples: Visibilities, windows: Windows) -> None:
        self.figure, self.windows = figure, windows
        self.answer = ""
        self.edited = False
        self.tool = "box"
        self.outlines: list[Any] = []
        self.residual = self.show_image((0.05, 0.23, 0.27, 0.66), sky.residual, signed=True)
        self.model = self.show_image((0.36, 0.23, 0.27, 0.66), sky.model, signed=False)
        self.model.sharex(self.residual)
        self.model.sharey(self.residual)
        self.residual.set_title(f"Residual: peak {abs(sky.residual).max():.3g} Jy/beam")
        self.model.set_title(f"Model: {sky.model.sum():.4g} Jy")
        plots.draw_amplitudes(figure.add_axes((0.7, 0.24, 0.28, 0.6)), samples)
        figure.suptitle(sky.label, parse_math=False)
        self.hint = figure.text(0.05, 0.115, "")
        self.buttons = {action: self.add_button(index, action) for index, action in enumerate(BUTTONS)}
        self.box = RectangleSelector(self.residual, self.add_box, button=[MouseButton.LEFT], minspanx=1, minspany=1)
        self.polygon = PolygonSelector(self.residual, self.add_polygon, props={"color": "green"})
        figure.canvas.mpl_connect("button_press_event", self.on_click)
        figure.canvas.mpl_connect("key_press_event", self.on_key)
        figure.canvas.mpl_connect("close_event", partial(self.act, "stop"))
        self.act("box")

    def show_image(self, place: tuple[float, float, float, float], image: Array, signed: bool) -> Axes:
        axes = self.figure.add_axes(place, xlabel="Pixels (east is left)")
        colour_map, norm = maps.colours(image, signed)
        axes.imshow(image.T, origin="lower", cmap=colour_map, norm=norm)
        axes.set_autoscale_on(False)
        return axes

    def add_button(self, index: int, action: str) -> Button:
        label, key = BUTTONS[action]
        left = 0.05 + 0.13 * index + (0 if action in TOOLS else 0.16)
        button = Button(self.figure.add_axes((left, 0.02, 0.12, 0.07)), f"{label} ({key})", useblit=False)
        button.on_clicked(partial(self.act, action))
        return button

    def act(self, action: str, _event: object = None) -> None:
        if action in TOOLS:
            self.tool = action
            self.polygon.clear()
            self.box.set_active(action == "box")
            self.polygon.set_active(action == "polygon")
            self.redraw()
        elif not self.answer:
            self.answer = action
            self.figure.canvas.stop_event_loop()

    def on_key(self, event: Any) -> None:
        for action, (_, key) in BUTTONS.items():
            if event.key == key:
                self.act(action)

    def on_click(self, event: Any) -> None:
        zooming = self.figure.canvas.widgetlock.locked()
        if self.tool == "delete" and event.inaxes in (self.residual, self.model) and not zooming:
            before = len(self.windows.regions)
            self.windows.delete_at(event.xdata, event.ydata)
            self.edited |= len(self.windows.regions) < before
            self.redraw()

    def add_box(self, *_events: object) -> None:
        left, right, bottom, top = self.box.extents
        self.box.clear()
        self.add_polygon([(left, bottom), (right, bottom), (right, top), (left, top)])

    def add_polygon(self, vertices: Any, *_: object) -> None:
        self.windows.add(np.array(vertices))
        self.edited = True
        self.polygon.clear()
        self.polygon.set_visible(True)
        self.redraw()

    def redraw(self) -> None:
        for outline in self.outlines:
            outline.remove()
        count, self.outlines = len(self.windows.regions), []
        if count:
            padded = np.pad(self.windows.mask(), 1)  # closes the outline of a window that touches the edge
            x, y = (np.arange(side) - 1 for side in padded.shape)
            for axes in (self.residual, self.model):
                self.outlines.append(axes.contour(x, y, padded.T, [0.5], colors="limegreen", linewidths=1.5))
        state = f"Windows: {count}." if count else "No windows: the whole field is searched."
        self.hint.set_text(f"{state} {TOOLS[self.tool]}")
        for tool in TOOLS:
            self.buttons[tool].label.set_fontweight("bold" if tool == self.tool else "normal")
        self.figure.canvas.draw_idle()


def edit(sky: Sky, samples: Visibilities, windows: Windows) -> tuple[str, bool]:
    """Wait for 'continue', 'finish' or 'stop'. Also returns whether `windows` was changed."""
    figure = Figure(**FIGURE)
    manager = open_window(figure)
    try:
        if manager.key_press_handler_id is not None:
            figure.canvas.mpl_disconnect(manager.key_press_handler_id)  # Matplotlib's own keys clash with ours
        editor = Editor(figure, sky, samples, windows)
        manager.set_window_title(TITLE)
        manager.show()
        figure.canvas.flush_events()
        figure.canvas.draw()
        manager.set_window_title(f"{TITLE}: {sky.label}")  # once it is ready for the mouse
        while not editor.answer:
            figure.canvas.start_event_loop(0.2)
        return editor.answer, editor.edited
    finally:
        manager.destroy()
        figure.canvas.flush_events()

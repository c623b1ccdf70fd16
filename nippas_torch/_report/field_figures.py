"""A field's mean, deviation and exceedance, drawn on the part."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from nippas_torch._base.digits import rounded
from nippas_torch._base.plotting import BLUE, GREY, RED, panels, plain
from nippas_torch._outputs.fields.mesh import Mesh
from nippas_torch._report.labels import Labels
from nippas_torch._report.raster import rasterised
from nippas_torch._surrogate.fields import FieldSurrogate

_PIXELS = 520
_AXES = "xyz"
# The way from a solid to the eye. No face of a box is seen edge on, and no two look alike.
_TO_THE_EYE = np.array([0.45, 0.6, 0.66])


class DrawnField(NamedTuple):
    caption: str
    figure: Figure
    #: Where the mean is largest, in words.
    place: str


class _View:
    """A mesh as it is seen from the side of one of its places."""

    def __init__(self, mesh: Mesh, on: str, focus: np.ndarray) -> None:
        points = np.pad(mesh.points.numpy(), ((0, 0), (0, 3 - mesh.points.shape[1])))
        focus = np.pad(focus, (0, 3 - len(focus)))
        spans = np.ptp(points, axis=0)
        self.spanned = np.flatnonzero(spans > 1e-9 * spans.max())
        self._on = on
        self.turn = np.eye(3)[np.argsort(spans <= 1e-9 * spans.max(), kind="stable")]
        if len(self.spanned) == 3:
            eye = np.where(focus >= points.min(0) + spans / 2, 1, -1) * _TO_THE_EYE
            # The thinnest direction points up, and the part lies as on a table.
            order = spans.argsort()[::-1]
            # It is turned over only to show a place on its underside.
            if focus[order[2]] > points[:, order[2]].min() + 1e-3 * spans[order[2]]:
                eye[order[2]] = 1
            eye[order] = np.sign(eye[order]) * _TO_THE_EYE
            right = np.cross(np.eye(3)[order[2]] * np.sign(eye[order[2]]), eye)
            turn = np.stack([right, np.cross(eye, right), eye])
            self.turn = turn / np.linalg.norm(turn, axis=1, keepdims=True)
        self._points = points @ self.turn.T
        self._focus = self.turn @ focus
        self._simplices, self._cells = mesh._surface()
        self._low = self._points.min(0)
        self.size = np.ptp(self._points, axis=0)[:2]
        if self._simplices.shape[1] == 3:
            self._rasterise()

    def _rasterise(self) -> None:
        pixel = self.size.max() / _PIXELS
        columns, rows = np.ceil(self.size / pixel).astype(int).clip(1).tolist()
        self._raster = rasterised(
            (self._points - self._low) / pixel - 0.5, self._simplices, (rows, columns)
        )
        left, bottom, _ = self._low
        self._extent = left, left + columns * pixel, bottom, bottom + rows * pixel
        first, second, third = self._points[self._simplices[self._raster.triangles].T]
        normals = np.cross(second - first, third - first)
        self._light = 0.55 + 0.45 * abs(normals[:, 2:]) / np.linalg.norm(normals, axis=1)[:, None]
        self._light /= self._light.max(initial=1e-9)

    def draw(self, panel: Axes, values: np.ndarray, colours: ScalarMappable) -> None:
        if self._simplices.shape[1] == 2:
            own = values[self._cells] if self._on == "cells" else values[self._simplices].mean(1)
            segments = [*self._points[self._simplices][..., :2]]
            panel.add_collection(LineCollection(segments, colors=colours.to_rgba(own), lw=3))
        else:
            raster = self._raster
            if self._on == "cells":
                own = values[self._cells[raster.triangles]]
            else:
                own = (values[self._simplices[raster.triangles]] * raster.weights).sum(1)
            image = np.zeros((raster.shape[0] * raster.shape[1], 4))
            image[raster.pixels] = colours.to_rgba(own)
            image[raster.pixels, :3] *= self._light
            panel.imshow(image.reshape(*raster.shape, 4), origin="lower", extent=self._extent)
        panel.plot(*self._focus[:2], "o", ms=11, mfc="none", mec=RED, mew=1.5, clip_on=False)
        panel.set_aspect("equal")
        if len(self.spanned) == 3:
            self._draw_directions(panel)
        else:
            panel.set(xlabel=_AXES[self.spanned[0]], ylabel=_AXES[self.spanned[1]])
            panel.locator_params(axis="y", nbins=4)

    def _draw_directions(self, panel: Axes) -> None:
        panel.set_axis_off()
        length = 0.09 * self.size.max()
        origin = self._low[:2] - [0, 1.3 * length]
        for name, direction in zip(_AXES, self.turn.T[:, :2], strict=True):
            panel.plot(*np.stack([origin, origin + length * direction], 1), color=GREY, lw=1)
            x, y = origin + 1.35 * length * direction
            panel.text(x, y, name, color=GREY, ha="center", va="center", fontsize=8)
        panel.margins(0.06)


def _place(places: np.ndarray, row: int) -> str:
    spans = np.ptp(places, axis=0)
    *texts, _ = rounded([*places[row].tolist(), spans.max()], spans.max() / 300)
    named = zip(_AXES, texts, spans, strict=False)
    return ", ".join(f"{name} = {text}" for name, text, span in named if span > 0)


def drawn_field(
    name: str, field: FieldSurrogate, limit: float | None, labels: Labels
) -> DrawnField:
    is_vector = len(field._shape) == 2
    summary = field.magnitude()._summary(threshold=limit)
    mean = summary.mean.numpy()
    layers = [(f"mean of {name}", mean, "viridis")]
    layers.append((f"deviation of {name}", summary.std.numpy(), "cividis"))
    caption = f"The field: {name}. The mean and the standard deviation at each point"
    caption += ", of the vectors' lengths" if is_vector else ""
    if limit is not None:
        bound = labels.amount(f"{limit:g}", name)
        layers.append((f"probability above {bound}", summary.exceedance[0].numpy(), "YlOrRd"))
        caption += f", and the probability of exceeding {bound} there"
    places = field.mesh._places(field.on)
    top = int(mean.argmax())
    view = _View(field.mesh, field.on, places[top])
    is_straight = len(view.spanned) == 1
    aspect = 0.5 if is_straight else float(view.size[1] / view.size[0])
    height = 1.5 + min(max(aspect + 0.1, 0.35), 1.2) * (3.2 if len(layers) == 3 else 4.4)
    figure, axes = panels(len(layers), height=height)
    for panel, (title, values, palette) in zip(axes, layers, strict=True):
        if is_straight:
            along = places[:, view.spanned[0]]
            order = along.argsort()
            panel.plot(along[order], values[order], color=BLUE)
            panel.plot(along[top], values[top], "o", ms=11, mfc="none", mec=RED, mew=1.5)
            panel.set(xlabel=_AXES[view.spanned[0]], ylabel=plain(title))
            continue
        scale = Normalize(values.min(), values.max())
        if palette == "YlOrRd":
            scale = Normalize(0, max(values.max(), 0.01))
        colours = ScalarMappable(scale, palette)
        view.draw(panel, values, colours)
        bar = figure.colorbar(colours, ax=panel, location="bottom", label=plain(title), shrink=0.85)
        bar.ax.locator_params(nbins=3)
    caption += ". The ring marks the largest mean"
    caption += ", which may lie below the surface." if field.mesh._dimension == 3 else "."
    return DrawnField(caption, figure, _place(places, top) if len(places) > 1 else "its one cell")

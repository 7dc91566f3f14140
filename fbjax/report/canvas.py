"""What the plots share: colours, axes, and the projection of the sky."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
GREY = "#777777"
LIGHT_GREEN, YELLOW = "#66c5ab", "#f5ec7b"  # tints of theirs, for the bands of an expected limit
HATCH = "///"
SIZE = (4.4, 3.2)  # inches
_GEOGRAPHIC = ("aitoff", "hammer", "mollweide")


def axes(ax: Axes | None) -> Axes:
    """The caller's axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {ax!r:.80}")
    return ax


def legend(ax: Axes, **options: Any) -> None:
    ax.legend(**{"frameon": False, "fontsize": "small", **options})


def colour_bar(ax: Axes, image: Any, label: str, room: Axes, orientation: str = "vertical") -> Any:
    """A colour bar, pointed at an end that some values pass by more than 1% of its length."""
    scaled = image.norm(image.get_array())
    extend = ("neither", "min", "max", "both")[int(scaled.min() < -0.01) + 2 * int(scaled.max() > 1.01)]
    return ax.figure.colorbar(image, cax=room, label=label, extend=extend, orientation=orientation)


def sky_coordinates(ax: Axes, longitude: Any, latitude: Any) -> tuple[np.ndarray, np.ndarray]:
    """From radians, with longitude growing leftwards: Hammer's equal-area map, unless the axes have their own."""
    longitude, latitude = np.broadcast_arrays(-np.asarray(longitude), latitude)
    if ax.name in _GEOGRAPHIC:
        return longitude, latitude
    scale = np.sqrt(1 + np.cos(latitude) * np.cos(longitude / 2))
    return 2 * np.cos(latitude) * np.sin(longitude / 2) / scale, np.sin(latitude) / scale


def sky(ax: Axes, longitude: np.ndarray, latitude: np.ndarray, values: np.ndarray, label: str, **colours: Any) -> None:
    """A map of ``values`` (latitudes, longitudes) in the cells between these edges, in radians."""
    # Cells are subdivided so that their sides follow the projection's curves.
    parts = max(1, 144 // values.shape[1])
    fine = [np.interp(np.arange(parts * (len(x) - 1) + 1) / parts, np.arange(len(x)), x) for x in (longitude, latitude)]
    cells = np.kron(values, np.ones((parts, parts)))
    mesh = ax.pcolormesh(*sky_coordinates(ax, fine[0][None], fine[1][:, None]), cells, rasterized=True, **colours)
    sweep = np.radians(np.linspace(-90, 90, 61))
    for degrees in (-180, -90, 0, 90, 180):
        edge = abs(degrees) == 180
        ax.plot(*sky_coordinates(ax, np.radians(degrees), sweep), color="k" if edge else "0.6", lw=0.8 if edge else 0.4)
    for degrees in (-60, -30, 0, 30, 60):
        ax.plot(*sky_coordinates(ax, 2 * sweep, np.radians(degrees)), color="0.6", lw=0.4)
        place = sky_coordinates(ax, np.pi, np.radians(degrees))
        text, shift = f"{degrees}°".replace("-", "\N{MINUS SIGN}"), (-3, degrees / 10)
        ax.annotate(text, place, shift, textcoords="offset points", ha="right", va="center", size="x-small")
    box = {"fc": "w", "ec": "none", "alpha": 0.7, "pad": 0.8}
    for degrees in (-90, 0, 90):
        place = sky_coordinates(ax, np.radians(degrees), np.radians(-30))
        ax.annotate(f"{degrees % 360}°", place, ha="center", va="center", size="x-small", bbox=box)
    if ax.name not in _GEOGRAPHIC:
        ax.set(xlim=(-2.02, 2.02), ylim=(-1.02, 1.02), aspect="equal", frame_on=False)
    ax.set(xticks=[], yticks=[])
    ax.set_xlabel("Galactic longitude and latitude", size="small")
    bar = colour_bar(ax, mesh, label, ax.inset_axes((0.12, -0.22, 0.76, 0.06)), "horizontal")
    bar.ax.locator_params("x", nbins=5)

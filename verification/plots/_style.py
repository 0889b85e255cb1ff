"""The one style: Okabe and Ito's colours, with dashes and hatches so that grey print works too."""

import functools
import io
import json
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
import xarray as xr
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.errors import InputError
from testbed.files.atomic import check_writable, replacing
from testbed.options import between
from testbed.result import printable

BLUE, ORANGE, GREEN, RED, PURPLE, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
GREY = "#555555"
# As many lines as there are colours.
MOST_LABELS = 6
FORMATS = ("png", "svg", "pdf")
STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, RED, PURPLE, SKY])
    + cycler(linestyle=["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))]),
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "font.size": 10,
    "grid.color": "#e4e4e4",
    "legend.edgecolor": "none",
    "legend.fontsize": 9,
    "lines.linewidth": 1.5,
    "pdf.fonttype": 42,  # TrueType. Journals refuse the default, Type 3.
    "savefig.dpi": 140,
    "svg.hashsalt": "oog",
    "text.usetex": False,
}
#: A figure's width and height in inches, or None for its usual size.
Size = tuple[float, float] | None
_Arguments = ParamSpec("_Arguments")


class _Shown(Figure):
    """A figure that a notebook displays without pyplot, and that keeps its style when saved."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with mpl.rc_context(STYLE):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        return render(self, "png")


def styled(draw: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    @functools.wraps(draw)
    def within_style(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Figure:
        with mpl.rc_context(STYLE):
            return draw(*args, **kwargs)

    return within_style


def panels(
    rows: int = 1, columns: int = 1, *, size: Size = None, height: float = 3.8, **options: Any
) -> tuple[Figure, list[Axes]]:
    """A new figure. ``height`` is its usual one, which the user's ``size`` replaces."""
    if size is None:
        size = 7.5 if columns == 1 else 9.5, height
    elif np.shape(size) != (2,):
        raise InputError(
            f"size is {size!r}. Give a width and a height in inches, as in (3.5, 2.5)."
        )
    inches = between("the width", size[0], 0, 100), between("the height", size[1], 0, 1000)
    figure = _Shown(figsize=inches, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def panel(ax: Axes | None, size: Size, *, height: float = 3.8) -> tuple[Figure, Axes]:
    """The user's axes and their figure, or a new figure with one panel."""
    if ax is None:
        figure, (axes,) = panels(size=size, height=height)
        return figure, axes
    if not isinstance(ax, Axes):
        raise InputError(f"ax is a {type(ax).__name__}. Give one Matplotlib Axes.")
    if size is not None:
        raise InputError("Give ax or size, not both: the axes already have a figure with a size.")
    return ax.figure.figure, ax


def axis_label(name: object, unit: object) -> str:
    """An axis label, such as ``level (cm)``."""
    return literal(f"{name} ({unit})" if unit else name)


def units(data: xr.Dataset) -> dict[str, str]:
    """The signals' units by name. Files of the first release have none."""
    return json.loads(data.attrs.get("units", "{}"))


def frequency_axis(data: xr.Dataset) -> tuple[float, str]:
    """The factor from a dataset's frequencies to the user's unit, and that unit."""
    unit = f"rad/{data.attrs.get('time_unit', 's')}"
    if data.attrs.get("continuous"):
        return 1.0, unit
    step = data.attrs.get("sample_time")
    return (1 / step, unit) if step else (1.0, "rad/sample")


def literal(text: object) -> str:
    """A user's name as a label: no mathematics is parsed in it, and no legend drops it."""
    shown = printable(str(text)).replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown


def dataset(result: Any, needs: str, source: str) -> xr.Dataset:
    """The dataset of a result, or the dataset itself, as read back from a file."""
    data = result if isinstance(result, xr.Dataset) else getattr(result, "data", None)
    if not isinstance(data, xr.Dataset) or needs not in data:
        raise InputError(f"This figure needs {source}, and the result given has no {needs!r}.")
    return data


def spans_decades(*values: Any) -> bool:
    """Whether the finite values are positive and far enough apart for a logarithmic axis."""
    every = np.concatenate([np.ravel(part) for part in values])
    every = every[np.isfinite(every)]
    return bool(every.size and every.min() > 0 and every.max() > 100 * every.min())


def say_instead(axes: Axes, text: str) -> None:
    """Words in place of a plot that has nothing finite to show."""
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes, color=GREY)
    axes.set_axis_off()


def is_empty(figure: Figure) -> bool:
    """Whether every panel has words in place of a plot."""
    return not any(axes.axison for axes in figure.axes)


def render(figure: Figure, form: str) -> bytes:
    """The figure's file. One warning lists the characters that the font cannot draw."""
    buffer = io.BytesIO()
    with mpl.rc_context(STYLE), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph .* missing")
        figure.savefig(buffer, format=form)
    missing: dict[str, None] = {}
    for warning in caught:
        if glyph := re.match(r"Glyph (\d+) .*missing", str(warning.message)):
            missing[chr(int(glyph[1]))] = None
        else:
            warnings.warn(warning.message, stacklevel=2)
    if missing:
        warnings.warn(
            f"The font has no glyphs for {printable(' '.join(missing))}, so the figure shows boxes "
            "in their place. Rename the signal, or set font.family in a matplotlibrc file to a "
            "font that has them.",
            stacklevel=2,
        )
    return buffer.getvalue()


def figure_format(path: Path) -> str:
    """The format that a file's suffix names, if the file can be written."""
    if (form := path.suffix.lower()[1:]) not in FORMATS:
        raise InputError(f"{path}: the suffix picks the figure's format. Use .png, .svg or .pdf.")
    check_writable(path)
    return form


def save(figure: Figure, path: str | Path) -> None:
    """Write a figure as PNG, SVG or PDF, whole or not at all."""
    content = render(figure, figure_format(Path(path)))
    with replacing(path) as temporary:
        temporary.write_bytes(content)

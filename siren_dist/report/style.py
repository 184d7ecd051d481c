"""What all figures share: the look, labels, legends, and saving as PDF and PNG.

Figures are made without pyplot and under their own settings, so the caller's Matplotlib state is untouched.
"""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, cast

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from siren_dist.constants import Array
from siren_dist.report.table import printable
from siren_dist.report.wording import fit_in_words

COLUMN, PAGE = 3.4, 7.0  # widths in inches of a two-column journal
# Okabe and Ito's colours, and three of Paul Tol's
RED, GREEN, BLUE, ORANGE, PURPLE, SKY = "#D55E00", "#009E73", "#0072B2", "#E69F00", "#CC79A7", "#56B4E9"
WINE, SAND, INDIGO, GREY = "#882255", "#DDCC77", "#332288", "#666666"
# From the third on, each is the farthest from those before it, in normal sight and under each colour blindness.
PALETTE = (RED, BLUE, WINE, SKY, SAND, INDIGO, PURPLE, GREEN)
LINE_STYLES: tuple[Any, ...] = (
    "-",
    (0, (5, 1.5)),
    (0, (4, 1.2, 1, 1.2)),
    (0, (1, 1.2)),
    (0, (4, 1, 1, 1, 1, 1)),
)
TRUTH: dict[str, Any] = {"color": "black", "lw": 0.7}
_MARKERS = "os^Dv<>p"
_SYMBOLS = {
    "H0": (r"$H_0$", r"km s$^{-1}$ Mpc$^{-1}$"),
    "Om0": (r"$\Omega_{\mathrm{m},0}$", ""),
    "w0": (r"$w_0$", ""),
    "wa": (r"$w_a$", ""),
    "Xi0": (r"$\Xi_0$", ""),
    "theta_core": (r"$\Theta_\mathrm{c}$", "deg"),
    "log10_A0": (r"$\log_{10} A_0$", r"erg s$^{-1}$"),
    "luminosity_distance": (r"$d_L$", "Mpc"),
    "viewing_angle": (r"Viewing angle $\Theta$", "deg"),
    "n_events": ("Number of events", ""),
    "years": ("Years of observation", ""),
}
_SETTINGS = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # both come with Matplotlib
    "mathtext.fontset": "stix",
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "axes.linewidth": 0.6,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "legend.labelspacing": 0.3,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "savefig.dpi": 300,
}


@contextmanager
def house_style() -> Iterator[None]:
    """Settings under which figures are made and saved; also a decorator."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # a name in a script that the fonts lack
        yield


class HouseFigure(Figure):
    """A figure that keeps its settings when it is drawn later, and shows in Jupyter without pyplot."""

    def draw(self, renderer: RendererBase) -> None:
        with house_style():
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with house_style():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=130)
        return image.getvalue()


Arguments = ParamSpec("Arguments")


def figure_function(draw: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Decorator: draw in the house style, unless the caller gives `ax`, whose figure keeps the caller's style."""

    @wraps(draw)
    def styled(*arguments: Arguments.args, **options: Arguments.kwargs) -> Figure:
        with house_style() if options.get("ax") is None else nullcontext():
            return draw(*arguments, **options)

    return styled


def save(figure: Figure, stem: Path) -> Path:
    """Write STEM.pdf and STEM.png, and return the second."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    png = stem.with_name(f"{stem.name}.png")
    with house_style():  # with a layout left to solve, each file would be drawn twice
        figure.set_dpi(matplotlib.rcParams["savefig.dpi"])
        FigureCanvasAgg(figure)
        if layout := figure.get_layout_engine():
            layout.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(png)
    figure.savefig(png.with_suffix(".pdf"), metadata={"CreationDate": None})
    return png


def new_figure(width: float, height: float) -> Figure:
    """In inches."""
    return HouseFigure(figsize=(width, height), layout="constrained")


def panels(count: int, columns: int, width: float, height: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, each `width` by `height` inches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = new_figure(width * columns, height * rows)
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.remove()
    for lowest in axes[count - columns : count]:
        lowest.tick_params(labelbottom=True)
    return figure, axes[:count]


def panel(ax: Axes | None, width: float = COLUMN, height: float = 2.8) -> tuple[Figure, Axes]:
    """The caller's axes and their figure, or else a new figure with one panel."""
    if ax is not None:
        return cast(Figure, ax.figure.figure), ax  # the second step leaves a subfigure
    figure = new_figure(width, height)
    return figure, figure.subplots()


def stacked_panels(ax: Axes | None, width: float, height: float) -> tuple[Figure, Axes, Axes | None]:
    """A main panel over one for residuals. The caller's axes take the main panel alone."""
    if ax is not None:
        return *panel(ax), None
    figure = new_figure(width, height)
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))
    return figure, top, bottom


def legend(figure: Figure, keys: Sequence[Artist], ax: Axes | None = None) -> None:
    """Inside the caller's axes; or else above the figure, in as many columns as its width holds."""
    if ax is not None:
        ax.legend(handles=keys, fontsize="small", ncols=1 + (len(keys) > 4))
        return
    # A label's characters are about 0.055 in wide, and its sample and spacing take 0.5 in.
    widths = [0.5 + 0.055 * max(map(len, str(each.get_label()).split("\n"))) for each in keys]
    for rows in range(1, len(keys) + 1):
        columns = [widths[start : start + rows] for start in range(0, len(keys), rows)]
        if sum(map(max, columns)) <= figure.get_figwidth() or len(columns) == 1:
            figure.legend(handles=keys, loc="outside upper center", ncols=len(columns), columnspacing=1.0)
            figure.set_figheight(figure.get_figheight() + 0.15 * (rows - 1))
            return


def plain(text: object, limit: int = 40) -> str:
    """A user's text as a label: shortened, and not read as mathematics."""
    line = printable(text)
    return (line if len(line) <= limit else line[: limit - 1] + "…").replace("$", r"\$")


def symbol(name: str) -> str:
    return _SYMBOLS[name][0] if name in _SYMBOLS else plain(name)


def axis_label(name: str, units: str = "") -> str:
    units = _SYMBOLS[name][1] if name in _SYMBOLS else plain(units)
    return symbol(name) + (f" [{units}]" if units not in ("", "1") else "")


class Look(NamedTuple):
    """How one fit is drawn, the same in every figure of a store."""

    words: str
    colour: str
    dashes: Any
    marker: str

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "ls": self.dashes}

    def key(self, with_marker: bool = False) -> Artist:
        return key(self.words, self.colour, ls=self.dashes, marker=self.marker if with_marker else "")


def looks(models: Sequence[str]) -> dict[str, Look]:
    """The fit that neglects EM selection is always red. From the third on, fits differ in their dashes too."""
    others = [model for model in models if model != "neglect"]
    places = {"neglect": 0} | {model: place for place, model in enumerate(others, start=1)}
    if "neglect" not in models and len(others) > 1:
        places = {model: place for place, model in zip((1, 0, *range(2, len(others))), others, strict=True)}
    return {
        model: Look(
            plain(fit_in_words(model), 48),
            PALETTE[place % len(PALETTE)],
            LINE_STYLES[max(0, place - 1) % len(LINE_STYLES)],
            _MARKERS[place % len(_MARKERS)],
        )
        for model, place in places.items()
    }


def key(label: str, colour: str = "black", **line: Any) -> Artist:
    """An entry for a legend."""
    return Line2D([], [], color=colour, label=label, **line)


def plain_log_ticks(axis: Axis, multiples: Sequence[int] = (1, 2, 5)) -> None:
    """On a logarithmic axis: these multiples of each power of ten, or only the decades if they are many."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=multiples if high < 1000 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def size_axis(axes: Axes, sizes: Array, name: str) -> None:
    """Numbers of events or years along x, with a tick at each size if they are few."""
    if sizes.min() > 0:
        axes.set_xscale("log")
    if sizes.size <= 8:
        axes.set_xticks(sizes)
        axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.set_xlabel(axis_label(name))


def central_band(axes: Axes, x: Array, band: Array, look: Look) -> None:
    """A median inside its band, from the rows (low, median, high)."""
    axes.fill_between(x, band[0], band[2], color=look.colour, alpha=0.22, lw=0, zorder=2)
    axes.plot(x, band[1], zorder=3, **look.line)

"""One look for every plot. Importing this needs the `plots` extra."""

from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from coopcache.errors import BadInput
from coopcache.text.output import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart; markers serve in print.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")

matplotlib.rcParams.update(
    {
        "axes.axisbelow": True,
        "axes.grid": True,
        "axes.prop_cycle": cycler(color=COLORS, marker=_MARKERS),
        "axes.spines.right": False,
        "axes.spines.top": False,
        "axes.titlesize": 11,
        "grid.alpha": 0.3,
        "legend.fontsize": 9,
        "legend.frameon": False,
        "lines.markersize": 4,
        "savefig.dpi": 130,
    }
)


def figure(title: str, columns: int = 1, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """A titled figure and its panels, row by row. It needs no display and no closing."""
    made = Figure(figsize=(1.4 + 4.8 * columns, 0.6 + 3.8 * rows), layout="constrained")
    made.suptitle(plain(title))
    return made, list(made.subplots(rows, columns, squeeze=False).flat)


def plain(text: str) -> str:
    """Outside text as a label, which would otherwise be read as TeX between dollar signs."""
    return printable(text).replace("$", r"\$")


def save(made: Figure, path: Path) -> Path:
    """Writes the figure in the format of the path's suffix, making its folder if need be."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        made.savefig(path)
    except OSError as error:
        raise BadInput(f"{path}: cannot be written: {error.strerror}") from None
    return path

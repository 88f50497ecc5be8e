"""What a paper's module gives to `coopcache reproduce`.

The module has `CITATION: str` and `experiments(run: Run) -> Iterator[Experiment]`. Each experiment
is printed and saved as it is yielded, so a long run that is interrupted keeps what it has done.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_T = TypeVar("_T")


@dataclass(frozen=True)
class Run:
    paper_size: bool = False
    seed: int = 1
    progress: Callable[[str], None] = lambda _step: None
    samples: int | None = None
    """Random instances for each figure, where the user asks for other than the size's own."""

    def pick(self, quick: _T, paper: _T) -> _T:
        return paper if self.paper_size else quick


@dataclass(frozen=True)
class Row:
    measure: str
    """What is compared, with its unit."""
    printed: float | str | None
    """The paper's figure; None where it gives none."""
    ours: float | str
    digits: int = 2
    """Decimals shown in the table. JSON has them all."""


@dataclass(frozen=True)
class Experiment:
    title: str
    rows: Sequence[Row]
    notes: Sequence[str] = ()
    """Our parameters where they differ from the paper's, or where it states none."""
    figures: Mapping[str, "Figure"] = field(default_factory=dict)
    """Made by `testbed.plots.figure`; the key "fig3" is saved as PAPER-fig3.png."""

"""Scores guesses at the next segment, and says where they are worth a borrow. No I/O.

A guess is scored whether or not it was acted on, so that borrowing can resume.
"""

from collections import OrderedDict
from dataclasses import dataclass

from edge_node.streams.order import Segment

PATIENCE = 20.0
"""A guess is wrong once nobody has asked for this long: twice the longest usual segment."""
_MOST_OPEN, _MOST_FOLDERS = 4096, 4096
_LEAST_SCORE = 0.5
# Three wrong guesses in a row stop a folder. One that has no record starts at the edge's score.
_FOLDER_WEIGHT, _EDGE_WEIGHT = 0.25, 0.02


@dataclass(slots=True)
class Guess:
    segment: Segment
    made: float
    came_true: bool | None = None


class Guesses:
    def __init__(self) -> None:
        self._open: OrderedDict[tuple[str, int], Guess] = OrderedDict()
        self._scores: OrderedDict[str, float] = OrderedDict()
        self._overall = 1.0

    def make(self, segment: Segment, now: float) -> Guess | None:
        """None if it has been made already."""
        if segment.place in self._open or len(self._open) >= _MOST_OPEN:
            return None
        guess = self._open[segment.place] = Guess(segment, now)
        return guess

    def is_trusted(self, segment: Segment) -> bool:
        return self._scores.get(_folder(segment), self._overall) >= _LEAST_SCORE

    def asked(self, place: tuple[str, int]) -> Guess | None:
        """The guess that a viewer's request has made true, if any."""
        guess = self._open.pop(place, None)
        return guess and self._scored(guess, True)

    def expire(self, now: float) -> list[Guess]:
        wrong = []
        while self._open and next(iter(self._open.values())).made + PATIENCE <= now:
            wrong.append(self._scored(self._open.popitem(last=False)[1], False))
        return wrong

    def _scored(self, guess: Guess, came_true: bool) -> Guess:
        guess.came_true, folder = came_true, _folder(guess.segment)
        score = self._scores.pop(folder, self._overall)
        self._scores[folder] = score + _FOLDER_WEIGHT * (came_true - score)
        self._overall += _EDGE_WEIGHT * (came_true - self._overall)
        if len(self._scores) > _MOST_FOLDERS:
            self._scores.popitem(last=False)
        return guess


def _folder(segment: Segment) -> str:
    return segment.key.partition("?")[0].rpartition("/")[0]

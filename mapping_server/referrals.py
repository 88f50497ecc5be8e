"""Counts the borrowers lately sent to each holder."""

_REFERRALS_PER_HALVING = 3
"""For each holder."""
_FORGOTTEN = 0.01


class Referrals:
    """Tokens that a holder spends on a chunk which others have are missed for those they lack."""

    def __init__(self) -> None:
        self._counts: dict[str, float] = {}
        self._since_halving = 0

    def count(self, holder: str) -> float:
        return self._counts.get(holder, 0.0)

    def add(self, holder: str) -> None:
        self._counts[holder] = self.count(holder) + 1
        self._since_halving += 1
        if self._since_halving > _REFERRALS_PER_HALVING * len(self._counts):
            self._since_halving = 0
            self._counts = {name: n / 2 for name, n in self._counts.items() if n > _FORGOTTEN}

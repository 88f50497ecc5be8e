"""Does like work for all ready connections together.

Sending a body runs enough of the kernel to push the interpreter out of the processor's caches. So
a busy server prepares the replies to all requests that have come, and only then sends them.
"""

import asyncio
import logging
from collections.abc import Callable

log = logging.getLogger(__name__)


class Batch:
    def __init__(self) -> None:
        self._steps: list[Callable[[], None]] = []

    def add(self, step: Callable[[], None]) -> None:
        """It runs after all earlier steps, before the loop next waits."""
        if not self._steps:
            asyncio.get_running_loop().call_soon(self._run)
        self._steps.append(step)

    def _run(self) -> None:
        for step in self._steps:
            try:
                step()
            except Exception:
                # The steps that follow are other viewers'.
                log.exception("a reply failed")
        self._steps.clear()

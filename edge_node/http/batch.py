"""Does like work for all ready connections together.

Sending a body runs enough of the kernel to push the interpreter out of the processor's caches. So
a busy server prepares the replies to all requests that have come, and only then sends them.
"""

import asyncio
from collections.abc import Callable


class Batch:
    def __init__(self) -> None:
        self._steps: list[Callable[[], None]] = []

    def add(self, step: Callable[[], None]) -> None:
        """It runs after all earlier steps, before the loop next waits. It must not raise."""
        if not self._steps:
            asyncio.get_running_loop().call_soon(self._run)
        self._steps.append(step)

    def _run(self) -> None:
        try:
            for step in self._steps:
                step()
        finally:
            self._steps.clear()

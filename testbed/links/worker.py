"""An object in a process of its own, so that a busy caller does not slow the links that it runs."""

import pickle
import resource
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any, Self

import uvloop

from coopcache.errors import CommandError, RunFailed


class Worker:
    """Runs a module that calls `serve`. A context manager, which any thread may use."""

    def __init__(self, module: str) -> None:
        self._module, self._asking = module, threading.Lock()

    def __enter__(self) -> Self:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", self._module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            process_group=0,
        )
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.communicate()

    @property
    def pid(self) -> int:
        return self._process.pid

    def ask(self, method: str, *arguments: object) -> Any:
        assert self._process.stdin and self._process.stdout
        try:
            with self._asking:
                pickle.dump((method, *arguments), self._process.stdin)
                self._process.stdin.flush()
                answer = pickle.load(self._process.stdout)
        except (EOFError, BrokenPipeError):
            raise RunFailed("the process that stands for the links has ended") from None
        if isinstance(answer, CommandError):
            raise answer
        return answer


def serve(target: object) -> None:
    """Until the input closes, as it does however the parent ends."""
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    def answer() -> None:
        try:
            method, *arguments = pickle.load(sys.stdin.buffer)
            result = getattr(target, method)(*arguments)
        except CommandError as error:
            result = error
        except EOFError:
            sys.exit()
        pickle.dump(result, sys.stdout.buffer)
        sys.stdout.buffer.flush()

    loop = uvloop.new_event_loop()
    loop.add_reader(sys.stdin, answer)
    loop.run_forever()

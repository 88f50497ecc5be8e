import subprocess
import sys

import pytest


@pytest.fixture
def coopcache():
    """Runs the command to its end."""

    def run(*arguments, timeout=120, **options):
        command = [sys.executable, "-m", "coopcache", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)

    return run

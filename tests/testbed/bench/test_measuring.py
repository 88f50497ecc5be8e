import subprocess
import sys

import pytest

from testbed.bench import processes
from testbed.bench.turns import median_ratio, middle_half


def test_a_slow_spell_does_not_move_a_ratio():
    ours, theirs = [10, 10, 30, 30, 90], [20, 20, 60, 60, 20]
    assert median_ratio(theirs, ours) == 2
    assert middle_half(theirs, ours) == "2.00-2.00"


def test_the_cpu_time_of_another_process_is_what_it_counts_itself():
    script = "import time; sum(range(10**7)); print(time.process_time(), flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as child:
        own = float(child.stdout.readline())
        seen = processes.cpu_seconds(child.pid)
        child.communicate(b"\n")
    assert seen == pytest.approx(own, abs=0.05)
    assert processes.cpu_seconds(child.pid) == 0

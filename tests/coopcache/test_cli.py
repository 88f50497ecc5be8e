import importlib
import subprocess
import sys

import pytest

from coopcache.cli import COMMANDS


def targets(commands):
    for command in commands.values():
        yield from targets(command.target) if isinstance(command.target, dict) else [command.target]


def test_every_command_exists():
    for target in targets(COMMANDS):
        module, _, function = target.partition(":")
        assert callable(getattr(importlib.import_module(module), function))


def test_a_lone_edge_loads_no_solver_and_no_grpc():
    code = "import sys, edge_node.command; print({'numpy', 'scipy', 'grpc'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["staus"], "did you mean 'status'"),
        (["edge"], "give --config FILE and --node NAME, or --origin"),
        (["edge", "--origin", "http://127.0.0.1:9", "--capacity", "lots"], "--capacity: 'lots'"),
    ],
)
def test_bad_input_is_one_message_and_status_2(coopcache, arguments, message):
    result = coopcache(*arguments)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert message in result.stderr

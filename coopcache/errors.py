"""Failures that a command reports in one message, with no traceback."""


class CommandError(Exception):
    exit_status = 1


class RunFailed(CommandError):
    """The input was good, but the work could not be done."""


class BadInput(CommandError, ValueError):
    """A file or an option is wrong. The message names the place, the cause and the mend."""

    exit_status = 2

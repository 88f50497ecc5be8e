"""Viewers that verify every byte."""

from testbed.load.replay import replay, replay_async
from testbed.load.tally import Tally

__all__ = ["Tally", "replay", "replay_async"]

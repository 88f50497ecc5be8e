"""Reads traces and access logs."""

from testbed.traces.options import TraceOptions, TraceOptionsFlag
from testbed.traces.read import Trace, load_trace, open_trace, read_trace

__all__ = ["Trace", "TraceOptions", "TraceOptionsFlag", "load_trace", "open_trace", "read_trace"]

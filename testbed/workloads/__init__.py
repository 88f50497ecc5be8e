"""Seeded synthetic demand, and the statistics that describe any run of requests."""

from testbed.workloads.generate import generate, true_popularity
from testbed.workloads.statistics import Statistics, measure
from testbed.workloads.workload import Kind, Workload
from testbed.workloads.zipf import zipf_mandelbrot

__all__ = [
    "Kind",
    "Statistics",
    "Workload",
    "generate",
    "measure",
    "true_popularity",
    "zipf_mandelbrot",
]

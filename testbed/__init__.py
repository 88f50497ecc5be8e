"""Origin, viewers, launcher, simulator, experiments and benchmarks."""

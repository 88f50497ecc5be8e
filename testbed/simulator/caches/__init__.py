"""Replacement algorithms that only the baselines use."""

"""Runners for the paper's studies and the benchmarks. Run them as `python -m experiments.NAME`."""

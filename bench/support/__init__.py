"""What the benchmarks share: timing, cases, baselines and the report."""

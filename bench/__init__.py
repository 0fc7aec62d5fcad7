"""Benchmarks. Run each from the top folder, as `python -m bench.NAME`."""

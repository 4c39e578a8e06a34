"""Benchmarks. Run `python -m benchmarks`; each module has `run()`, which returns Markdown."""

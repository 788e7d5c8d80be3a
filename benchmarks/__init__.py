"""Speed and memory, measured beside compiled C. Run `python -m benchmarks --help`."""

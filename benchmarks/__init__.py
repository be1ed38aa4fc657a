"""Speed, calibration and the papers' studies. Run `python -m benchmarks --help`."""

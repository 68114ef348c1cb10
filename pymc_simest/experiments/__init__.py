"""Simulating or resampling data and fitting again, many times."""

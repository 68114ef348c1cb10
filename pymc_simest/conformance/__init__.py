"""The checks that every family must pass."""

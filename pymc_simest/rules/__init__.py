"""Dynamic programmes solved by simulated rules of thumb (Smith 1991)."""

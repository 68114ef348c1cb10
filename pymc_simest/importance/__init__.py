"""Posterior moments and densities by importance sampling (van Dijk, Hop and Louter 1987)."""

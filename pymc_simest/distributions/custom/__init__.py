"""Likelihoods that users write."""

"""Simulator settings and their draw sequences."""

"""Identified covariance and correlation matrices, with their priors."""

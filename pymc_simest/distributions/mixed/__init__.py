"""Panels whose outcomes are independent given normal random effects and slopes."""

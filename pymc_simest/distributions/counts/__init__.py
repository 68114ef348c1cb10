"""Panels of counts."""

"""Jointly normal outcomes of several kinds."""

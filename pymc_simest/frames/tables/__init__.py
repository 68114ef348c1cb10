"""Columns, formulas, wide data and times, as they come from a user's table."""

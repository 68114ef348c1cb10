"""A fit's covariances, tables, report and file."""

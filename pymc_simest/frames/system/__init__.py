"""Reading a table for a system of equations."""

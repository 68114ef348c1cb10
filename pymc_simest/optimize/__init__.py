"""The search for a maximum, the solver of equations, and finite differences, on plain arrays."""

"""Models whose outcomes come from a black-box solver (Ackerberg 2001).

``solving`` calls the solver, ``latent`` draws its inputs, ``bank`` keeps solved draws and weighs
them, and ``variable`` is the distribution.
"""

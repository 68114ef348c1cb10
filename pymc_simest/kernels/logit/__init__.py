"""Mixed logit panels: a person's coefficients are h(mean + L z), with z standard normal.

h is the identity, or exp for a log-normal coefficient. Each task is held as the rivals'
differences from the chosen alternative, so its log-probability is -log(1 + sum exp(v)).

``coefficient_mode`` fits a normal to z given the choices, ``coefficient_draws`` simulates, and
``choice_panel`` runs over people.
"""

"""Logit kernels. Each task is held as the rivals' differences v from the chosen alternative.

Its log-probability is then -log(1 + sum exp(v)). ``tasks`` makes tasks of choices and rankings,
and ``exact`` gives their probability under known utilities.

In a mixed logit a person's coefficients are h(mean + L z), with z standard normal and h from
``mixing``. ``coefficient_mode`` fits a normal to z given the choices, ``coefficient_draws``
simulates, and ``choice_panel`` runs over people. ``person_sweeps`` serves the Gibbs sampler.
"""

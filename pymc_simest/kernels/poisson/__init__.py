"""Poisson panels whose log rates hold an effect u and AR(1) errors e, both integrated out.

With x = u + e, a unit's state follows x[t] = rho x[t-1] + (1 - rho) u + sigma[t] z[t], from
x[0] = u + sigma[0] z[0]. Every recursion runs in this form, which costs O(T) and divides by
no standard deviation, so any of them may be zero.

``error_mode`` finds the peak and Laplace's approximation there; ``proposal`` fits the draws'
distribution; ``error_draws`` simulates the remaining factor; ``count_panel`` runs over units.
"""

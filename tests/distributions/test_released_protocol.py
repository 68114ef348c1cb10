"""A distribution that is written as the first release's manual showed it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob

import pymc_simest as ps
from pymc_simest._compat import draw
from pymc_simest.distributions import graphs
from pymc_simest.distributions.protocol import SimulatedRV


class RankedRV(SimulatedRV):
    """The alternatives in order of their utilities mu + N(0, I), the worst first."""

    extended_signature = "[rng],[size],(j)->[rng],(j)"

    @staticmethod
    def simulate(rng, batch, mu):
        rng, errors = draw(pt.random.normal, size=(*batch, mu.shape[-1]), rng=rng)
        return rng, pt.argsort(mu + errors, axis=-1)

    def check_data(self, name, observed, parameters):
        order = graphs.typical_value(observed)
        if (bad := (np.sort(order) != np.arange(order.shape[-1])).any(axis=-1)).any():
            raise ValueError(f"Row {bad.argmax()} of {name!r} must list each alternative once.")


class Ranked(pm.Discrete):
    rv_type, rv_op = RankedRV, RankedRV.rv_op

    @classmethod
    def dist(cls, mu, simulator=None, **kwargs):
        return super().dist([pt.as_tensor(mu)], simulator=simulator or ps.GHK(), **kwargs)


@_logprob.register(RankedRV)
def ranked_logp(op, values, rng, size, mu, **kwargs):
    rise = np.diff(np.eye(mu.type.shape[-1]), axis=0)  # each utility less the one below it
    ordered = pt.take_along_axis(mu, values[0], axis=-1)
    return ps.mvn_logprob(0, None, ordered @ rise.T, rise @ rise.T, simulator=op.simulator)


def test_it_is_still_fitted():
    x = np.random.default_rng(0).normal(size=(200, 4))
    with pm.Model():
        Ranked(
            "order", pm.Normal("slope") * x, observed=pm.draw(Ranked.dist(0.7 * x), random_seed=0)
        )
        fits = ps.fit_msl(), ps.fit_mss()

    assert all(abs(fit.params["slope"] - 0.7) < 3 * fit.std_errors["slope"] for fit in fits)

"""The path under which the first release documented :mod:`pymc_simest.graph.values`."""

from pymc_simest.graph.values import *  # noqa: F403

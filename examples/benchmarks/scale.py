"""Time and peak memory of the log-probability and its gradient for many units (POSIX only)."""

import argparse
import resource
import sys
import time

import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

import pymc_simest as ps


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("units", 1_000_000), ("alternatives", 6), ("draws", 256)):
        parser.add_argument(f"--{name}", type=int, default=default)
    n, size, draws = vars(parser.parse_args(arguments)).values()

    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, size, 3))
    y = (X.sum(axis=-1) + rng.normal(size=(n, size))).argmax(axis=1)
    with pm.Model() as model:
        mu, cov = X @ pm.Normal("beta", 0.7, 1, shape=3), ps.ProbitCovariance("cov", size)
        ps.MultinomialProbit("y", mu, cov, simulator=ps.GHK(draws), observed=y)
    function, point = model.compile_fn([model.logp(), model.dlogp()]), model.initial_point()
    function(point)

    for threads in sorted({1, ps.get_num_threads()}):
        ps.set_num_threads(threads)
        with threadpool_limits(1):
            began = time.perf_counter()
            logp, _ = function(point)
            print(f"{threads} threads: {time.perf_counter() - began:.2f} s, logp {logp:.6f}")
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    print(f"{n} units, {size} alternatives, {draws} draws: peak memory {peak:.2f} GB")


if __name__ == "__main__":
    main()

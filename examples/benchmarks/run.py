"""Measure pymc_simest beside its peers, in one run. Let nothing else use the machine meanwhile.

A peer or a data file that is missing is skipped, with a notice. The peers are R with bayesm, MNP,
glmmTMB and VGAM, and the Python packages pybhatlib, xlogit, jaxlogit, nutpie and biogeme. The data
are not shipped; docs/performance.md says where each file comes from.
"""

import argparse
from pathlib import Path

import answers
import counts
import detergent
import electricity
import ghk
import logit_peers
import mixed_peers
import pandas as pd
import posteriors
import pymc as pm
import scale
import startup
import system_peers
from harness import show, unless_missing

BENCHMARKS = {
    "ghk": lambda folder, quick: ghk.measure(*(40, 1) if quick else ()),
    "threads": lambda folder, quick: scale.on_two_threads(300 if quick else 100_000),
    "detergent": lambda folder, quick: detergent.measure(folder, 1 if quick else 5),
    "probit-posterior": lambda folder, quick: posteriors.probit(folder, 50 if quick else 1000),
    "count-posterior": lambda folder, quick: posteriors.panel(folder, 50 if quick else 1000),
    "electricity": lambda folder, quick: electricity.measure(folder, 1 if quick else 5),
    "camera": lambda folder, quick: logit_peers.hierarchical(100 if quick else 1000),
    "large-logit": lambda folder, quick: logit_peers.large(4000 if quick else 1_000_000),
    "classes": lambda folder, quick: logit_peers.classes(folder),
    "systems": lambda folder, quick: system_peers.labour_supply(1500 if quick else None),
    "rankings": lambda folder, quick: system_peers.rankings(50 if quick else 1000),
    "mixed": lambda folder, quick: mixed_peers.measure(*(60, 1) if quick else ()),
    "startup": lambda folder, quick: startup.measure(quick),
    "answers": lambda folder, quick: answers.measure(folder, 1 if quick else 3),
    "scale": lambda folder, quick: scale.with_ten_times_the_units(0.5 if quick else 1),
    "counts": lambda folder, quick: counts.measure(folder, 1 if quick else 5),
}


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="holds the data files")
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=list(BENCHMARKS))
    parser.add_argument(
        "--quick", action="store_true", help="try them out; the figures mean little"
    )
    options, rows = parser.parse_args(arguments), []
    if options.folder and not options.folder.is_dir():
        parser.error(f"the folder {options.folder} does not exist")
    for name in options.only:
        print(f"\n== {name}, PyMC {pm.__version__}", flush=True)
        with unless_missing():
            for row in BENCHMARKS[name](options.folder, options.quick):
                goal = f"{'at most' if row.at_most else 'at least'} {row.goal:g}"
                rows.append((row.work, row.against, row.measured, goal, row.reached))
    table = pd.DataFrame(rows, columns=["work", "against", "measured", "goal", "reached"])
    if rows:
        print()
        show(table.set_index("work"))
    return table


if __name__ == "__main__":
    main()

"""How often 95% intervals hold the truth, over virtual experiments that each run the whole chain.

The exit status is 1 if a rate is outside its range. A count of under 1,000 widens that to three standard errors.
"""

import argparse
import sys
import time
from collections import defaultdict

import numpy as np

import muf
from muf.bench.experiments import Errors
from muf.study.coverage import STAGES, Trials, tally

SIDE_BY_SIDE = 20
SAMPLES = 199  # the 5th and the 195th are then the ends of a 95% interval


def count(experiments: int, sampled: int, repeats: int, stages: list[str], seed: int) -> dict[str, dict[str, list]]:
    held: dict[str, dict[str, list]] = defaultdict(lambda: defaultdict(list))
    for batch, done in enumerate(range(0, experiments, SIDE_BY_SIDE)):
        own = (seed * 100 + repeats) * 100_000 + batch
        methods = ["linear", "monte-carlo"][: 1 + (done < sampled)]
        with muf.settings(samples=SAMPLES * (done < sampled), seed=own, scheduler="sync"):
            outcomes = Trials(own, min(SIDE_BY_SIDE, experiments - done), Errors(), repeats).outcomes(stages)
            for method in methods:
                for name, found in tally(outcomes, method).items():
                    held[name][method].extend(found.mean(axis=1))
        print(f"{done + SIDE_BY_SIDE} experiments, {time.process_time():.0f} s of CPU", end="\r", file=sys.stderr)
    return held


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=1000)
    parser.add_argument("--sampled", type=int, default=100, help="how many of them also get Monte Carlo intervals")
    parser.add_argument("--repeats", type=int, nargs="+", default=[1, 3])
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=list(STAGES))
    parser.add_argument("--seed", type=int, default=0)
    options, failed = parser.parse_args(), False
    for repeats in options.repeats:
        held = count(options.experiments, options.sampled, repeats, options.stages, options.seed)
        print(f"\n{'Noise and connections declared' if repeats == 1 else f'{repeats} repeats, neither declared'}")
        for name, methods in held.items():
            cells = []
            for method, found in methods.items():
                rate, slack = 100 * np.mean(found), 300 * np.sqrt(0.95 * 0.05 / len(found)) * (len(found) < 1000)
                inside = min(93, 95 - slack) <= rate <= max(97 if repeats == 1 else 98, 95 + slack)
                cells.append(f"{method} {rate:5.1f}% of {len(found)}{'' if inside else ' OUTSIDE'}")
                failed |= not inside
            print(f"  {name:<18}", "    ".join(cells), flush=True)
    print(f"{time.process_time():.0f} s of CPU")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

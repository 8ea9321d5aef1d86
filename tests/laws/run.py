"""Run every law on every case: ``python -m laws.run [pattern]``, from the tests folder."""

import collections
import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor

from .analysis import CASES
from .checks import run


def main(pattern=""):
    cases, tally = [case for case in CASES if re.search(pattern, str(case))], collections.Counter()
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for score in pool.map(run, cases, chunksize=16):
            whole = "adjust" in score.refused
            tally.update(
                {
                    "cases": 1,
                    "cases refused": whole,
                    "cases wrong": bool(score.wrong),
                    "comparisons agreed": score.agreed,
                    "steps refused in the other cases": 0 if whole else len(score.refused),
                }
            )
            for text in dict.fromkeys(score.wrong):
                print(f"{score.case} | {text}", flush=True)
    print("; ".join(f"{label}: {count:,}" for label, count in tally.items()))
    return int(tally["cases wrong"] > 0 or not cases)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

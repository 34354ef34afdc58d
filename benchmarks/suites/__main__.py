"""Count what is solved, beside PIQP and Ipopt, on one core: `python -m benchmarks.suites`."""

import argparse

from sparsegnep.linalg.threads import limited_threads

from .cases import FALSE, RIGHT
from .tracks import SUITES, figures, outcomes

COLUMNS = "Suite | Solver | Right | False | Unsolved | Iterations: median | mean | most | Seconds"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="part of a suite's title")
    parser.add_argument("--no-peers", action="store_true")
    flags, remarks, any_false = parser.parse_args(), [], False
    print(f"| {COLUMNS} |\n" + "|---" * len(COLUMNS.split("|")) + "|")
    for suite in (suite for suite in SUITES if flags.only in suite):
        for solver in filter(None, ["sparsegnep", not flags.no_peers and SUITES[suite][1]]):
            try:
                with limited_threads(1):
                    found = outcomes(suite, solver)
            except NotImplementedError as reason:
                remarks.append(f"{suite}: skipped, as {reason}")
                break
            cells = " | ".join(f"{value:.3g}" for value in figures(found).values())
            print(f"| {suite} | {solver} | {cells} |", flush=True)
            missed = [(name, outcome) for name, outcome in found.items() if outcome.grade != RIGHT]
            remarks += [f"{suite}, {solver}: {n} is {o.grade} ({o.status})" for n, o in missed]
            any_false |= solver == "sparsegnep" and figures(found)[FALSE] > 0
    print("", *remarks, sep="\n")
    if any_false:
        raise SystemExit("sparsegnep gave a false verdict.")


if __name__ == "__main__":
    main()

"""The power that `plan` states, beside how often `results` really finds the best treatment."""

import argparse
from statistics import fmean

from stream_alloc.planning.assumptions import PowerAssumptions
from stream_alloc.planning.power import final_answer
from tests.support.events import experiment
from tests.support.planned_trials import found_best

USUAL, BETTER = 0.10, 0.05
SUBJECTS = {2: 948, 3: 1500}  # by the number of treatments


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    runs = parser.parse_args().runs
    for count, subjects in SUBJECTS.items():
        rates = dict.fromkeys("abc"[: count - 1], USUAL) | {"new": BETTER}
        design = experiment(edition=2, treatments=list(rates), outcome={"better": "lower"})
        assumed = PowerAssumptions(USUAL - BETTER, USUAL, None, subjects, subjects // 4, 0)
        stated = final_answer(design, assumed).power
        found = fmean(found_best(rates, subjects, seed) for seed in range(runs))
        print(f"{count} treatments, {subjects} subjects: stated {stated:.1%}, found {found:.1%}")


if __name__ == "__main__":
    main()

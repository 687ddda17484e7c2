"""What the guardrails have caught, and what keeps one from seeing harm."""

from collections.abc import Iterator, Mapping

from stream_alloc.analysis.outcome_sums import OutcomeSums
from stream_alloc.analysis.shapes import Caution, GuardrailCatch, OutcomeResults
from stream_alloc.experiment import Experiment
from stream_alloc.log.seasons import Season
from stream_alloc.policy.rules import Inferiority, Rules, guardrails_of
from stream_alloc.presentation.inferiority import evidence_in_words
from stream_alloc.presentation.words import plural

# Of the subjects who have a guardrail's outcome: so many late ones are worth a caution.
_MOST_LATE_SHARE = 0.1
_FEWEST_LATE = 5


def catches(experiment: Experiment, rules: Rules) -> list[GuardrailCatch]:
    guardrails = guardrails_of(experiment)
    return [
        {
            "outcome": each.outcome,
            "treatment": experiment.treatments[each.treatment],
            "action": guardrails[each.outcome].guardrail or "warn",
            "batch": each.batch,
            "difference": each.proof.difference,
            "reinstated": rules.is_overruled(each),
        }
        for each in rules.caught()
        if each.outcome
    ]


def harm(experiment: Experiment, rules: Rules, withdrawn: list[str]) -> Iterator[Caution]:
    """Give a caution for each catch. The advice passes the treatment over, so none overturns it."""
    for each in rules.caught():
        name = experiment.treatments[each.treatment]
        message = (
            f"A guardrail caught “{name}”: {evidence_in_words(experiment, each)}. "
            f"{_what_follows(each, rules, is_withdrawn=name in withdrawn)}"
        )
        yield {"kind": "guardrail", "message": message, "overturns": False}


def doubts(experiment: Experiment, outcomes: Mapping[str, OutcomeResults]) -> dict[str, str]:
    """Say, by treatment, why it proves little that a guardrail has not caught it."""
    found = {}
    for name, stated in guardrails_of(experiment).items():
        for row in (each for each in outcomes[name]["comparisons"] if each["kind"] == "all"):
            treatment, gap = row["treatment"], abs(row["difference"] or 0.0)
            if not row["subjects"]:
                found[treatment] = (
                    f"But the guardrail on “{name}” has not yet seen any subject of “{treatment}”."
                )
            elif row["verdict"] == "worse" and gap > (stated.margin or 0.0):
                found[treatment] = (
                    f"But “{treatment}” looks worse than “{row['against']}” on “{name}”, although "
                    "the guardrail’s stricter test has not caught it."
                )
    return found


def harm_reported_late(season: Season, sums: OutcomeSums) -> Iterator[Caution]:
    for name in guardrails_of(season.experiment):
        if not season.progress_of(name).late_outcomes:
            continue
        own, last_batch = sums.of(season, name)
        fates = own.fates(season, last_batch).values()
        late = sum(each["late"] for each in fates)
        in_time = sum(each["analysed"] - each["stand_ins"] for each in fates)
        if late >= max(_FEWEST_LATE, _MOST_LATE_SHARE * (late + in_time)):
            message = (
                f"For {plural(late, 'subject')}, “{name}” was reported after its deadline, so its "
                "guardrail has not seen that. To count those outcomes, send them as corrections."
            )
            yield {"kind": "late_outcomes", "message": message, "overturns": False}


def _what_follows(caught: Inferiority, rules: Rules, *, is_withdrawn: bool) -> str:
    if is_withdrawn:
        return "It is withdrawn."
    if rules.is_overruled(caught):
        return "It has been reinstated, but will not be advised before a restart."
    return "It is not withdrawn, but will not be advised. To stop it, run stream-alloc withdraw."

"""Puts a rule's evidence against a treatment into words."""

from stream_alloc.experiment import Experiment
from stream_alloc.experiment.views import with_primary
from stream_alloc.policy.rules import Inferiority, guardrails_of
from stream_alloc.presentation.differences import OutcomeWords
from stream_alloc.presentation.numbers import number

_OVERWHELMING = 1e6


def evidence_in_words(experiment: Experiment, found: Inferiority) -> str:
    """Say how much worse the treatment was, and how strong the evidence is, with no full stop."""
    words, proof = OutcomeWords(with_primary(experiment, found.outcome)), found.proof
    own, other = (experiment.treatments[each] for each in (found.treatment, found.against))
    margin = guardrails_of(experiment)[found.outcome].margin if found.outcome else None
    claim = f"it is worse by over {words.gap(margin)}" if margin else "it is worse"
    odds = number(proof.wealth) if proof.wealth < _OVERWHELMING else "over a million"
    return (
        f"{words.measure} was {words.change(proof.difference)} with “{own}” than with “{other}”, "
        f"up to batch {found.batch:,}. The evidence that {claim} is {odds} to 1, and "
        f"{number(proof.wealth_needed)} to 1 is needed"
    )

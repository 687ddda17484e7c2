"""What a column's name suggests that it holds."""

import re
from enum import Enum

_PERSON = "subject|subj|patient|pat|participant|person|user|visitor|customer|respondent|record"


class Role(Enum):
    """A kind of column that can change what a table means, although nobody asked for it.

    Each value is a pattern for the words of such a column's name. A name is only a reason to look
    at the column: its cells decide what is said of it.
    """

    SUBJECT = rf"(.* )?({_PERSON}) ?(id|no|nr|num|number)|{_PERSON}|u?subjid|id|pid|uid|mrn"
    TIME = (
        r"(.* )?(date|datetime|timestamp)( .*)?|.* (at|on)|time|ts|dt|ds"
        r"|(\w+ )?(day|week|month|quarter|year|period|phase|stage|wave|cohort|batch)( no| number)?"
    )
    PROBABILITY = r"(.* )?(probability|prob|propensity|pscore)( score)?"
    VISIT = r"(.* )?(visit|event name|time ?point|avisit|follow ?up|session)( name| no| number)?"
    TREATMENT = (
        r"(.* )?(treatment|treat|trt\w*|tx|rx\w*|arm|actarm|armcd|variant|variation|group|condition"
        r"|allocat\w+|assign\w+|randomi[sz]\w+|action|bucket|cell|drug|intervention|regimen"
        r"|segment|version|given)( .*)?"
    )
    HEADCOUNT = (
        r"(.* )?(users|visitors|subjects|patients|participants|customers|recipients|people)"
        rf"|sample size|({_PERSON})s? count"
    )
    TALLY = "n|count|counts|freq|frequency|total|trials|impressions|sessions|visits|sent|exposures"
    FORM_STATE = "(.* )?complete"  # as REDCap writes it
    VERSION = "(.* )?(version|ver|release|semver)( .*)?"
    STATE = "state|bin"  # as `export` writes them

    def fits(self, name: str) -> bool:
        return bool(re.fullmatch(self.value, words_of(name[:200])))


def words_of(name: str) -> str:
    """Spell a column's name as plain words: "patient id" for PatientID or patient_id."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))

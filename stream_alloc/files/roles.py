"""What a column's name suggests that it holds."""

import re
from enum import Enum

_PERSON = "subject|subj|patient|pat|participant|person|user|visitor|customer|respondent|record"
_TREATMENT = r"treatment|treat|trt\w*|tx|rx\w*|arm|actarm|armcd|variant|variation|allocation"
_GROUP = "(group|condition|assignment|action|bucket|cell|drug|intervention|regimen|segment|version)"
# Any other word may change the meaning, as in "prior treatment" or "blood group".
_QUALIFIER = (
    "(study|trial|test|ab|experiment|experimental|assigned|allocated|randomi[sz](ed|ation)"
    "|planned|actual|given|received|id|name|code|label)"
)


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
    TREATMENT = rf"({_QUALIFIER} )*({_TREATMENT})( {_QUALIFIER}| {_GROUP})*|.* (arm|variant)"
    GROUP = rf"({_QUALIFIER} )*{_GROUP}( {_QUALIFIER})*"  # of subjects: perhaps by treatment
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


def version_warning(covariate: str) -> str:
    return (
        f"The covariate {covariate} looks like a version, but its cuts treat it as a number. So "
        "5.10 would fall below 5.9, and 5.10.1 would be rejected. Use a build number that rises "
        "with every release, such as 51001, or list the versions as levels"
    )

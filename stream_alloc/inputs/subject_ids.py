"""The one spelling of a subject's id, so that two spellings never get two treatments."""

import unicodedata


def tidy_subject(subject: str) -> str:
    """Remove the spaces round an id, and write its accents in Unicode's composed form."""
    return unicodedata.normalize("NFC", subject.strip())

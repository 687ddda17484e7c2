"""What each stored format lets a definition say, and how a log moves to a later format.

Workers of two releases can share a log only while both put the same items in it. So a log takes
no event or key that is newer than its format, until an `upgrade` event has raised that.
"""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

NEWEST_FORMAT = 3

# Frozen: any key that is not here needs format 3, so a new key cannot be forgotten.
_FORMAT_2_KEYS = {
    "": {"edition", "name", "treatments", "control", "expected_subjects"},
    "outcome": {
        *("range", "better", "deadline", "missing", "label", "unit", "beyond_range", "combine")
    },
    "welfare": {"kind", "risk_aversion", "min_mean", "min_variance", "function", "lipschitz"},
    "batches": {"every", "largest"},
    "elimination": {"rule", "error", "gamma", "noise_range", "margin"},
    "allocation": {"method", "min_probability", "max_imbalance", "ratio", "holdout"},
    "bins": {"smoothness", "steepness", "shares"},
    "covariates": {
        *("name", "levels", "groups", "range", "cuts", "splits", "score", "intercept"),
        *("by", "cuts_for", "allow_missing", "allow_other", "use"),
    },
}
# Also frozen: the words that these keys take in format 2.
_FORMAT_2_WORDS = {
    "outcome.better": {"higher", "lower"},
    "outcome.missing": {"ignore"},
    "outcome.beyond_range": {"clip", "reject"},
    "outcome.combine": {"first", "last", "sum", "max"},
    "welfare.kind": {
        *("mean", "mean_variance", "sharpe", "coefficient_of_variation", "variance", "custom")
    },
    "elimination.rule": {"anytime", "asymptotic", "paper"},
    "allocation.method": {"turns", "random", "thompson", "pooled"},
    "covariates.splits": {"auto"},
    "covariates.use": {"bins", "balance"},
}


def key_beyond(format: int, table: Mapping[str, Any]) -> str | None:
    """Find a key or word in a valid definition's table that this format does not have."""
    if format > 2:
        return None
    for section, key, value in _settings(table):
        path = f"{section}.{key}" if section else key
        if key not in _FORMAT_2_KEYS[section]:
            return f"`{path}`"
        words = _FORMAT_2_WORDS.get(path)
        if words and isinstance(value, str) and value not in words:
            return f'`{path} = "{value}"`'
    return None


def needs_upgrade(what: str, format: int) -> str:
    """Tell the user that an event or key is newer than the log's format, and what to do."""
    return (
        f"{what} is newer than this experiment's format, which is {format}: once every worker "
        "runs this release, run `stream-alloc upgrade FILE`"
    )


def upgrade_id(log_key: str, format: int) -> str:
    """Make the one `id` with which a log accepts an upgrade to this format.

    It comes from the manifest, so an event that is sent by hand, with no check of the workers,
    does not have it.
    """
    return hashlib.blake2b(f"{log_key} {format}".encode(), digest_size=12).hexdigest()


def _settings(table: Mapping[str, Any]) -> Iterator[tuple[str, str, Any]]:
    """Yield each setting's section, key and value. The top of the file is the section ""."""
    for name, content in table.items():
        if not name or name not in _FORMAT_2_KEYS:
            yield "", name, content
            continue
        if name != "covariates":
            sections = [content]
        elif isinstance(content, Mapping):  # by name, as in a file
            sections = list(content.values())
        else:
            sections = content or []
        for section in sections:
            for key, value in (section or {}).items():
                yield name, key, value

"""What the compatibility tests share."""

import hashlib
from functools import cache

import pytest

from tests.support.events import SECRET


@pytest.fixture
def secret(monkeypatch):
    """Give the tests' secret to the commands that run in this process."""
    monkeypatch.setenv("STREAM_ALLOC_SECRET", SECRET)
    # Its fingerprint is slow on purpose, and these tests open each record several times.
    monkeypatch.setattr(hashlib, "pbkdf2_hmac", cache(hashlib.pbkdf2_hmac))

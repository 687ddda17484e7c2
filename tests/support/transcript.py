"""All that a command says."""

import io
from contextlib import redirect_stderr, redirect_stdout

import pytest

from stream_alloc.cli import main


def transcript(*arguments, code=0):
    """Its output and its messages together, in order."""
    said = io.StringIO()
    with pytest.raises(SystemExit) as stop, redirect_stdout(said), redirect_stderr(said):
        main(list(map(str, arguments)))
    assert stop.value.code == code, said.getvalue()
    return said.getvalue()

"""The command, run in this process."""

import io
from contextlib import redirect_stderr, redirect_stdout

import pytest

from stream_alloc.cli import main


def invoke(*arguments, code=0):
    """What it prints, or its message if it is expected to fail."""
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    with pytest.raises(SystemExit) as stop, redirect_stdout(out), redirect_stderr(err):
        main(list(map(str, arguments)))
    assert stop.value.code == code, err.getvalue()
    out.flush()
    return err.getvalue() if code else out.buffer.getvalue().decode()

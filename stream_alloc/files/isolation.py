"""Calling a C library that a damaged file can crash."""

import faulthandler
import multiprocessing
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any


def in_child_process(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a function in a child process, so that a crash cannot take this one down.

    If the function raises, this raises a RuntimeError with its message. A crash raises EOFError.
    """
    context = multiprocessing.get_context("fork")  # so nothing is imported or copied again
    receiver, sender = context.Pipe(duplex=False)

    def call(sender: Connection) -> None:
        faulthandler.disable()
        try:
            sender.send((function(*arguments, **options), None))
        except Exception as error:
            sender.send((None, str(error)))

    child = context.Process(target=call, args=(sender,))
    with sender:
        child.start()
    try:
        with receiver:
            result, message = receiver.recv()
    finally:
        child.kill()
        child.join()
    if message is not None:
        raise RuntimeError(message)
    return result

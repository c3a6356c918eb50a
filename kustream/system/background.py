"""Work on another thread, so that its caller can go on reporting while it waits for a server."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Value = TypeVar("Value")


def in_background(action: Callable[[], Value]) -> Future[Value]:
    """Unlike an executor's thread, this one does not keep the process from ending while a server is silent."""
    future: Future[Value] = Future()

    def run() -> None:
        try:
            future.set_result(action())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future

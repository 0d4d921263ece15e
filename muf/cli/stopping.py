"""Making sure that Ctrl-C and SIGTERM stop a command.

Python answers a signal with an exception wherever the main thread happens to be. In a weakref callback or a `__del__`
that exception is dropped, and in a long call to a library it has to wait. So a thread repeats the signal until the
command is on its way out, and in the end stops the process, which is safe: results are replaced only when they are
whole, and the next run clears up.
"""

import _thread
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

GRACE_SECONDS = 10.0
_REPEAT_SECONDS = 0.1
INTERRUPTED = 130  # the exit status


@contextmanager
def on_signals() -> Iterator[None]:
    """Inside the block SIGTERM, with which a batch system ends a job, tidies up as Ctrl-C does. Neither is lost."""
    numbers = [signal.SIGTERM]
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # a shell has its background jobs ignore it
        numbers.append(signal.SIGINT)
    ended, show_dropped = threading.Event(), sys.unraisablehook

    def interrupt(*_: Any) -> None:
        if not ended.is_set() and not _is_stopping():  # a second exception would cut the tidying short
            raise KeyboardInterrupt

    def show_other_dropped(dropped: Any) -> None:
        if dropped.exc_type is not KeyboardInterrupt:
            show_dropped(dropped)

    with ExitStack() as stack:
        arrivals, sender = map(stack.enter_context, socket.socketpair())
        sender.setblocking(False)
        stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False))
        for number in numbers:
            stack.callback(signal.signal, number, signal.signal(number, interrupt))
        stack.callback(setattr, sys, "unraisablehook", show_dropped)
        sys.unraisablehook = show_other_dropped
        watcher = threading.Thread(target=_insist, args=(arrivals, numbers, ended), daemon=True)
        watcher.start()
        try:
            yield
        finally:
            ended.set()
            sender.send(b"\0")
            watcher.join()


def _is_stopping() -> bool:
    """Whether this thread is handling an interrupt, or an error that arose while it did."""
    error = sys.exception()
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def _insist(arrivals: socket.socket, numbers: Sequence[int], ended: threading.Event) -> None:
    """Wait for one of these signals, and then repeat it until the command has ended."""
    while (number := arrivals.recv(1)[0]) not in numbers:
        if ended.is_set():
            return
    deadline, main = time.monotonic() + GRACE_SECONDS, threading.main_thread().ident
    while not ended.wait(_REPEAT_SECONDS):
        if time.monotonic() > deadline:
            if multiprocessing := sys.modules.get("multiprocessing"):
                for worker in multiprocessing.active_children():
                    worker.kill()
            os._exit(INTERRUPTED)
        if main and hasattr(signal, "pthread_kill"):
            signal.pthread_kill(main, number)  # this also ends a wait
        else:
            _thread.interrupt_main(signal.Signals(number))

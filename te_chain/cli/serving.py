"""How a role runs as a service: JSON lines on standard error, until it is told to stop."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread
from typing import Any

import click

from te_chain.cli.output import print_json
from te_chain.cli.role import Caller
from te_chain.cli.source import with_options
from te_chain.client.service import LOGGER, JsonFormatter, Service

service_options = with_options(
    click.option("--once", is_flag=True, help="Do all that is due now, and exit."),
    click.option(
        "--poll",
        type=click.FloatRange(0.01, 3600),
        default=2,
        show_default=True,
        metavar="SECONDS",
        help="The pause when there is nothing to do.",
    ),
)


def serve(caller: Caller, service: Service, once: bool, poll_s: float, **facts: Any) -> None:
    """With `once`, the exit status is 1 if anything failed."""
    with logging_to_stderr(service):
        service.log("started", address=caller.key.address, **facts)
        if once:
            service.catch_up()
        else:
            service.run(stop_on_signal(), poll_s)
        service.log("stopped")
    if caller.as_json:
        print_json({"events": service.counts})
    if once and any(event.endswith("_failed") for event in service.counts):
        sys.exit(1)


@contextmanager
def logging_to_stderr(service: Service) -> Iterator[None]:
    """Writes the services' log, and any warning, to standard error as JSON lines."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter())
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    warnings.showwarning = lambda message, *_: service.log("warning", logging.WARNING, message=str(message))
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)


def stop_on_signal() -> Event:
    """The first signal lets the step finish, and a second ends the process at once."""
    stop = Event()

    def handle(number: int, _frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        Thread(target=stop.set).start()  # The interrupted code may hold the event's lock.

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handle)
    return stop

"""An oracle's figures for Prometheus."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from te_chain.client.oracle.service import EVENTS, Oracle
from te_chain.core.errors import InputError

_PREFIX = "te_chain_oracle_"


class _Figures(Collector):
    """Reads what the oracle has noted. A scrape never waits for the chain."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle = oracle

    def collect(self) -> Iterator[Metric]:
        oracle, head = self._oracle, self._oracle.follower.head
        events = CounterMetricFamily(f"{_PREFIX}events", "Lines of the log.", labels=["event"])
        for event in EVENTS:
            events.add_metric([event], oracle.counts.get(event, 0))
        yield events
        yield CounterMetricFamily(f"{_PREFIX}gas_used", "Gas of its transactions.", oracle.gas_used)
        yield CounterMetricFamily(f"{_PREFIX}clearing_seconds", "Time spent clearing.", oracle.clearing_s)
        for name, meaning, value in (
            ("unfinished_rounds", "Rounds that still hold money.", len(oracle.follower.openings)),
            ("block", "The newest block that it has read.", head.number if head else 0),
            ("gas_money_wei", "What its account has left for gas.", oracle.gas_money_wei),
            ("last_poll_timestamp_seconds", "When it last reached the node.", oracle.polled_utc_s),
        ):
            yield GaugeMetricFamily(_PREFIX + name, meaning, value)


def serve_metrics(oracle: Oracle, port: int, host: str = "127.0.0.1") -> int:
    """Serves until the process ends, and gives the port."""
    registry = CollectorRegistry()
    registry.register(_Figures(oracle))
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise InputError(f"Cannot serve metrics on {host}, port {port}: {error.strerror}.") from None
    return server.server_port

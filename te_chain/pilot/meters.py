"""The meter agent's service: it posts each file that arrives, under the members' pseudonyms."""

import json
import logging
from collections.abc import Mapping
from datetime import date
from pathlib import Path

from te_chain.chain import Key
from te_chain.client.meter import MeterFile, post_file
from te_chain.client.meter_report import MeterReport
from te_chain.client.tariffs import day_on, parse_date, period_label
from te_chain.core.errors import InputError
from te_chain.inputs.settings import PriceFile, Settings
from te_chain.ledger.ledger import Ledger
from te_chain.pilot.folder import Enrolment, write_atomically
from te_chain.pilot.inbox import FolderService, Inbox

_RETRY_S = 300


class MeterFolder(FolderService):
    """Bills the days that a file covers. Those that cannot be billed yet are taken from it later."""

    def __init__(
        self, inbox: Inbox, ledger: Ledger, key: Key, settings: Settings, members: Mapping[str, Enrolment]
    ) -> None:
        super().__init__(inbox)
        self._ledger, self._key, self._settings = ledger, key, settings
        pseudonyms = {name: row.pseudonym for name, row in members.items() if row.pseudonym}
        self._names = pseudonyms | {
            meter: pseudonyms.get(name, name) for meter, name in settings.meter_names.items()
        }
        self._retry_at = 0
        self.cut_off: dict[str, str] = {}  # by pseudonym: the last day with a reading beyond the connection

    def step(self) -> bool:
        now = self._ledger.chain.now()
        # What waited goes first, so that it never overwrites a newer file's correction.
        if now >= self._retry_at or self.inbox.ready():
            for path in self.inbox.accepted():
                self._post_waiting(path, now)
            self._retry_at = now + _RETRY_S
        return super().step()

    def take(self, path: Path) -> str:
        report = self._post(path)
        days = [period_label(self._ledger, start_utc_s) for start_utc_s in report.waiting]
        return json.dumps(days) if days else ""

    def _post_waiting(self, path: Path, now: int) -> None:
        if not (note := self.inbox.note_of(path)).exists():
            return
        left = []
        for day in json.loads(note.read_bytes()):
            try:
                if (
                    now < day_on(self._ledger, parse_date(day)).end_utc_s
                    or self._post(path, parse_date(day)).waiting
                ):
                    left.append(day)
            except InputError as error:
                self.inbox.reject(path, f"Its readings for {day} and later days were not posted: {error}")
                self.log("set_aside", logging.WARNING, file=str(path), error=str(error))
                left = []
                break
        if left:
            write_atomically(note, json.dumps(left))
        else:
            note.unlink()

    def _post(self, path: Path, day: date | None = None) -> MeterReport:
        settings = self._settings
        file = MeterFile(path, settings.timezone, self._names, settings.meter_columns, settings.meter_layout)
        # A day's first bill fixes its prices for good, so it waits for a file of them that is late.
        prices = (settings.tariffs.import_price, settings.tariffs.export_price) if settings.tariffs else ()
        await_prices = any(isinstance(price, PriceFile) for price in prices)
        report = post_file(self._ledger, self._key, file, day=day, await_prices=await_prices)
        self.cut_off |= {row["participant"]: row["period"] for row in report.cut_off}
        counts = {"settled": len(report.settled), "corrected": len(report.corrected)}
        self.log("metered", file=str(path), **counts, unused=report.unused, cut_off=report.cut_off)
        return report

"""One feeder's work. The client reads and checks every file, and only what it made of them travels.

So a worker needs no shared file system, and a keystore that lies beside a scenario, or is named by mistake,
never leaves the client.
"""

import io
import json
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from te_chain.core.errors import TeChainError
from te_chain.simulation.tables import write_json

if TYPE_CHECKING:
    from te_chain.ledger.deployment import Deployment

Work = Callable[[], dict[str, Any]]


@dataclass(frozen=True)
class Job:
    """`prepare` runs on the client, and the work that it gives on a worker."""

    source: str
    prepare: Callable[[], Work]


@dataclass
class Outcome:
    source: str
    status: int = 0  # as the command for this feeder alone would exit
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    packed: bytes = b""  # a fleet's documents would not all fit in memory unpacked

    @property
    def document(self) -> dict[str, Any] | None:
        """What `clear --json` or `audit --json` would print."""
        return json.loads(zlib.decompress(self.packed)) if self.packed else None

    def do(self, work: Work) -> None:
        document, text = work(), io.StringIO()
        write_json(document, text)
        self.packed = zlib.compress(text.getvalue().encode(), 1)
        self.status = 0 if document.get("ok", True) else 1

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Keeps warnings and any failure, so that one feeder cannot end the others."""
        with warnings.catch_warnings(record=True) as caught:
            try:
                yield
            except TeChainError as error:
                self.status, self.error = error.exit_status, str(error)
            except OSError as error:
                self.status, self.error = 2, f"{error.filename or self.source}: {error.strerror or error}"
            except Exception as error:
                self.status, self.error = 1, f"{error!r}. Try this feeder alone, with `clear` or `audit`."
        self.warnings += dict.fromkeys(str(warning.message) for warning in caught)


def clearing_job(source: str) -> Job:
    """`source` is a scenario's file or folder, or an example."""

    def prepare() -> Work:
        from te_chain.inputs.scenario import load_scenario
        from te_chain.scenarios import load_settings, load_simulation
        from te_chain.simulation.offchain import clear_simulation

        scenario = load_scenario(source)
        return partial(clear_simulation, load_settings(scenario), load_simulation(scenario))

    return Job(source, prepare)


def comparison_job(source: str, designs: Sequence[str] | None = None) -> Job:
    """Returns the job that compares one community under the designs, by default all of them."""

    def prepare() -> Work:
        from te_chain.inputs.scenario import load_scenario
        from te_chain.simulation.comparison import community_of, compare, design_names

        community = community_of(load_scenario(source))
        return partial(compare, community, design_names(community, designs))

    return Job(source, prepare)


def archive_job(source: str) -> Job:
    """`source` is a folder that `run` or `export` wrote, or a bare archive."""

    def prepare() -> Work:
        from te_chain.audit.archives import ARCHIVE, DEPLOYMENT
        from te_chain.chain import read_archive
        from te_chain.ledger.deployment import Deployment

        archive = Path(source) / ARCHIVE if Path(source).is_dir() else Path(source)
        for _ in read_archive(archive):  # What is no archive stops here.
            pass
        beside = archive.with_name(DEPLOYMENT)
        stated = Deployment.load(beside) if archive.name == ARCHIVE and beside.exists() else None
        return partial(_audit_archive, archive, zlib.compress(archive.read_bytes(), 1), stated)

    return Job(source, prepare)


def live_job(deployment: str, rpc: str, confirmations: int = 0) -> Job:
    def prepare() -> Work:
        from te_chain.ledger.deployment import Deployment

        return partial(_audit_live, Deployment.load(deployment), rpc, confirmations)

    return Job(deployment, prepare)


def _audit_archive(original: Path, packed: bytes, stated: "Deployment | None") -> dict[str, Any]:
    from te_chain.audit import audit_ledger, open_archive
    from te_chain.audit.archives import DEPLOYMENT, DeploymentError
    from te_chain.chain import ArchiveError

    with TemporaryDirectory(prefix="te-chain-") as folder:
        copy = Path(folder) / original.name
        copy.write_bytes(zlib.decompress(packed))
        if stated:
            stated.save(copy.with_name(DEPLOYMENT))
        try:
            return audit_ledger(open_archive(copy)).to_json()
        except (ArchiveError, DeploymentError) as error:
            text = str(error)
            for name in (original.name, DEPLOYMENT):
                text = text.replace(str(copy.with_name(name)), str(original.with_name(name)))
            raise DeploymentError(text) from None


def _audit_live(deployment: "Deployment", rpc: str, confirmations: int) -> dict[str, Any]:
    from te_chain.audit import audit_ledger
    from te_chain.chain import Chain
    from te_chain.ledger.ledger import Ledger

    return audit_ledger(Ledger(Chain.connect(rpc, deployment.chain_id, confirmations), deployment)).to_json()

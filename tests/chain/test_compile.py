import shutil
from pathlib import Path

import pytest

from te_chain.core.errors import InputError, TeChainError
from te_chain.ledger.compile import build, check_sizes
from te_chain.ledger.compiled import artifact
from tests.chain.probe import PROBE

HERE = Path(__file__).parent


def test_check_passes_anywhere_and_fails_on_a_changed_source(tmp_path):
    shutil.copytree(HERE / "contracts", tmp_path / "contracts")
    build(tmp_path, HERE / "artifacts", check=True)
    source = tmp_path / "contracts" / "Probe.sol"
    source.write_text(source.read_text().replace("== 13", "== 14"))
    with pytest.raises(TeChainError, match=r"do not match the source: Probe\.json"):
        build(tmp_path, HERE / "artifacts", check=True)


def test_an_error_names_its_place_and_writes_nothing(tmp_path):
    (tmp_path / "contracts").mkdir()
    (tmp_path / "contracts" / "Bad.sol").write_text("contract Bad { function f() external { missing(); } }")
    with pytest.raises(TeChainError, match=r"Undeclared identifier[\s\S]*contracts/Bad\.sol:1"):
        build(tmp_path, tmp_path / "out", check=False)
    assert not (tmp_path / "out").exists()


def test_size_limits():
    def sized(code, init):
        return {"Big": {"deployed_bytecode": "0x" + "00" * code, "bytecode": "0x" + "00" * init}}

    check_sizes(sized(24_576, 49_152))
    for sizes in ((24_577, 30_000), (100, 49_153)):
        with pytest.raises(TeChainError, match=r"Past the limit.*Big"):
            check_sizes(sized(*sizes))


def test_other_code_is_not_taken_for_a_contract():
    code = PROBE.deployed_bytecode
    assert PROBE.immutables(code) is not None
    assert (
        PROBE.immutables(code + b"\0") is PROBE.immutables(b"\0" + code[1:]) is PROBE.immutables(b"") is None
    )
    with pytest.raises(InputError, match="no compiled contract named Missing"):
        artifact("Missing")

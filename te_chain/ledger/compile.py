"""Compiles the contracts into the package's artifacts: `python -m te_chain.ledger.compile [--check]`.

It works in a checkout after `npm ci`, and takes the compiler settings from foundry.toml.
"""

import json
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from te_chain.core.errors import InputError, TeChainError
from te_chain.ledger import compiled as artifacts

ROOT = Path(__file__).parents[2]
MAX_CODE_BYTES = 24_576  # EIP-170
MAX_INIT_BYTES = 49_152  # EIP-3860
_OUTPUTS = [
    "abi",
    "evm.bytecode.object",
    "evm.deployedBytecode.object",
    "evm.deployedBytecode.immutableReferences",
]


def compile_contracts(source_root: Path, folder: str = "contracts") -> dict[str, dict[str, Any]]:
    """The artifact of every deployable contract under a folder, by name. Warnings go to standard error."""
    import solcx

    if not (ROOT / "node_modules" / "solc").is_dir():
        raise InputError('Compiling needs a checkout of te-chain in which "npm ci" has been run.')
    profile = tomllib.loads((ROOT / "foundry.toml").read_text(encoding="utf-8"))["profile"]["default"]
    settings = {
        "evmVersion": profile["evm_version"],
        "viaIR": profile["via_ir"],
        "optimizer": {"enabled": profile["optimizer"], "runs": profile["optimizer_runs"]},
        "metadata": {"bytecodeHash": profile["bytecode_hash"], "appendCBOR": profile["cbor_metadata"]},
        "remappings": profile["remappings"],
    }
    sources = {
        path.relative_to(source_root).as_posix(): {"content": path.read_text(encoding="utf-8")}
        for path in sorted((source_root / folder).rglob("*.sol"))
    }
    if not sources:
        raise InputError(f"{source_root / folder} holds no Solidity files.")
    selection = {"*": {"": ["ast"]}} | {name: {"*": _OUTPUTS} for name in sources}
    request = {
        "language": "Solidity",
        "sources": sources,
        "settings": settings | {"outputSelection": selection},
    }
    solc = ROOT / profile["solc"]
    try:
        output = solcx.compile_standard(request, base_path=str(ROOT), solc_binary=solc)
    except solcx.exceptions.SolcError as error:
        raise TeChainError(f"The contracts do not compile.\n{error.message}") from None
    for note in output.get("errors", []):
        click.echo(note["formattedMessage"].rstrip(), err=True)

    version = str(solcx.wrapper.get_solc_version(solc, with_commit_hash=True))
    immutables = dict(_immutable_names(output["sources"]))
    compiled: dict[str, dict[str, Any]] = {}
    for source in sources:
        for name, contract in output.get("contracts", {}).get(source, {}).items():
            evm = contract["evm"]
            if not evm["bytecode"]["object"] or _is_inlined_library(output["sources"][source], name):
                continue
            if name in compiled:
                raise TeChainError(f"{source} and {compiled[name]['source']} both define {name}.")
            if "__$" in evm["bytecode"]["object"]:
                raise TeChainError(f"{name} calls an external library, and artifacts cannot be linked.")
            compiled[name] = {
                "format": artifacts.FORMAT,
                "name": name,
                "source": source,
                "compiler": {"version": version, "settings": settings},
                "abi": contract["abi"],
                "bytecode": "0x" + evm["bytecode"]["object"],
                "deployed_bytecode": "0x" + evm["deployedBytecode"]["object"],
                "immutable_references": {
                    immutables[key]: [[place["start"], place["length"]] for place in places]
                    for key, places in evm["deployedBytecode"]["immutableReferences"].items()
                },
            }
    return compiled


def _immutable_names(sources: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """solc names an immutable by a syntax tree id, which changes with edits to unrelated files."""
    for source in sources.values():
        for contract in source["ast"]["nodes"]:
            for member in contract.get("nodes", []):
                if member.get("mutability") == "immutable":
                    yield str(member["id"]), f"{contract['name']}.{member['name']}"


def _is_inlined_library(source: dict[str, Any], name: str) -> bool:
    return any(n.get("name") == name and n.get("contractKind") == "library" for n in source["ast"]["nodes"])


def check_sizes(compiled: dict[str, dict[str, Any]]) -> None:
    too_large = []
    for name, contract in compiled.items():
        code, init = (len(contract[key]) // 2 - 1 for key in ("deployed_bytecode", "bytecode"))
        click.echo(f"{name:<24} {code:>6,} bytes ({code / MAX_CODE_BYTES:.0%}), {init:>6,} to deploy")
        if code > MAX_CODE_BYTES or init > MAX_INIT_BYTES:
            too_large.append(name)
    if too_large:
        limits = f"{MAX_CODE_BYTES:,} bytes of code, or {MAX_INIT_BYTES:,} to deploy"
        raise TeChainError(f"Past the limit of {limits}: {', '.join(too_large)}.")


def build(source_root: Path, folder: Path, *, check: bool) -> None:
    """Writes the artifacts into a folder, or checks that it already holds exactly these."""
    compiled = compile_contracts(source_root)
    check_sizes(compiled)
    wanted = {f"{name}.json": json.dumps(c, indent=1, sort_keys=True) + "\n" for name, c in compiled.items()}
    shipped = {path.name: path.read_text(encoding="utf-8") for path in folder.glob("*.json")}
    stale = sorted(name for name in wanted.keys() | shipped.keys() if wanted.get(name) != shipped.get(name))
    if check and stale:
        raise TeChainError(
            f"These artifacts do not match the source: {', '.join(stale)}. "
            'Run "python -m te_chain.ledger.compile".'
        )
    for name in stale:
        if name in wanted:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(wanted[name], encoding="utf-8")
        else:
            (folder / name).unlink()


@click.command()
@click.option("--check", is_flag=True, help="Write nothing, and fail unless the artifacts match the source.")
def main(check: bool) -> None:
    """Compile contracts/ into the artifacts that ship in the package."""
    try:
        build(ROOT, artifacts.FOLDER, check=check)
    except TeChainError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(error.exit_status)


if __name__ == "__main__":
    main()

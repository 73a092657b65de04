"""Builds what the verifier contract needs to prove a nodal result. docs/proof.md explains the method."""

from te_chain.markets.nodal.proof.layout import UnprovableError, pack_network
from te_chain.markets.nodal.proof.witness import build_witness

__all__ = ["UnprovableError", "build_witness", "pack_network"]

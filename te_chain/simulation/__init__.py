"""Simulates a scenario, off-chain or on a chain, and tabulates what happened."""

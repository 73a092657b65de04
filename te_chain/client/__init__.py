"""What each role does on the ledger, in terms of markets and networks."""

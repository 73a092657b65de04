"""The p2p negotiation and the search for a flexibility price, between processes over HTTP."""

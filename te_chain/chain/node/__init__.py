"""A local chain that keeps its state and speaks Ethereum's JSON-RPC."""

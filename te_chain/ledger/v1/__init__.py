"""What only deployments of version 1 of the contracts need. Their artifacts are in `artifacts/v1`."""

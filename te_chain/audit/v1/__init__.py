"""What the audit needs only for deployments of version 1 of the contracts."""

"""A live pilot: every role of a community in one command, and the services that only it needs."""

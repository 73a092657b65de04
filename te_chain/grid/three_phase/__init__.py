"""The unbalanced network, conductor by conductor, and its physics."""

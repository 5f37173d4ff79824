"""The spacetime command."""

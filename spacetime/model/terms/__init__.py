"""The terms of the objective, one kind in each module."""

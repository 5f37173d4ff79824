"""The kinds of control, one in each module. ``model.build`` finds them by name."""

"""The state equations, one in each module. ``model.build`` finds them by name."""

"""Control problems from case files, as the optimizers see them."""

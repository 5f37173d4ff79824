"""Estimating a coefficient of the heat or transport equation from measurements."""

"""What may be said of a final iterate, whichever method made it."""

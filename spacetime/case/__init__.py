"""Case files: from text to a validated, frozen ``Case``."""

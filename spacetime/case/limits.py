"""Limits on text inputs. They lie far above real use, and turn a mistake into a quick refusal."""

MEGABYTE = 10**6
MAX_TOML_BYTES = 2 * MEGABYTE  # a case is a page of text; bulk data have files of their own
MAX_KEY_DEPTH = 32  # real keys have up to five parts, and TOML's parser is quadratic in them
MAX_TABLE_BYTES = 250 * MEGABYTE  # some ten million readings, which every rank holds
MAX_LINE_LENGTH = MEGABYTE  # tens of thousands of columns
MAX_TITLE_LINES = 10_000  # above a table's first numbers; each is tried under every separator
MAX_STUDY_RUNS = 10_000  # each is a job of its own, and is validated before the first starts

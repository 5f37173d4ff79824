"""python -m postprocess FOLDER...: write tables.md and figures into each study's folder."""

import argparse
from pathlib import Path

from postprocess import tables
from postprocess.figures import save_figures
from postprocess.markdown import update_docs
from postprocess.results import Results

parser = argparse.ArgumentParser(prog="python -m postprocess", description=__doc__)
parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
parser.add_argument("--docs", action="store_true", help="also refresh the tables in docs/")
options = parser.parse_args()

for folder in options.folders:
    try:
        results = Results.load(folder)
    except (OSError, ValueError, KeyError) as error:
        parser.exit(2, f"error: {folder}: holds no readable results.json of a study ({error})\n")
    made = {
        "iterations": tables.counts(results),
        "block applications": tables.counts(results, "block_applications"),
        "timings": tables.timings(results),
    }
    text = "\n\n".join(made.values())
    (folder / "tables.md").write_text(text + "\n", "utf-8")
    print(text, *save_figures(results, folder), sep="\n\n")
    for name, table in made.items() if options.docs else ():
        update_docs(f"{folder.name} {name}", table)

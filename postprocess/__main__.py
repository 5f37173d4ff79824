"""python -m postprocess FOLDER...: write tables.md and figures into each study's folder."""

import argparse
from pathlib import Path

from postprocess.markdown import update_docs
from spacetime.studies.report.results import Results
from spacetime.studies.report.write import write_report

parser = argparse.ArgumentParser(prog="python -m postprocess", description=__doc__)
parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
parser.add_argument("--docs", action="store_true", help="also refresh the tables in docs/")
options = parser.parse_args()

for folder in options.folders:
    try:
        results = Results.load(folder)
    except (OSError, ValueError, KeyError) as error:
        parser.exit(2, f"error: {folder}: holds no readable results.json of a study ({error})\n")
    made, figures = write_report(results, folder)
    print(*made.values(), *figures, sep="\n\n")
    for name, table in made.items() if options.docs else ():
        update_docs(f"{folder.name} {name}", table)

"""Times vcycle beside other solvers in one run, and checks every answer against an assembled matrix."""

import argparse
import tempfile
from pathlib import Path

import materials_table
import model_table
import ranks_table
import scaling
from cases import CASES
from hypre import Hypre
from problems import PROBLEMS, Problem

# Each table has the name of its markers in the page.
TABLES = {"comparison": [name for name, _, _ in PROBLEMS], "materials": list(CASES), "ranks": list(ranks_table.JOBS)}


def marker(table: str) -> str:
    return f"<!-- {table} -->"


def publish(table: str, text: str, page: Path | None) -> None:
    print(f"\n{text}\n", flush=True)
    if page:
        before, _, after = page.read_text().split(marker(table))
        page.write_text(f"{before}{marker(table)}\n{text}\n{marker(table)}{after}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=TABLES, help="only the model problems (comparison), the materials or MPI")
    parser.add_argument("--problems", nargs="+", default=[""], help="only those whose name has one of these words")
    parser.add_argument("--solvers", nargs="+", default=[""], help="only those whose name has one of these words")
    parser.add_argument(
        "--docs", type=Path, help="rewrite the tables that were run in this page, and the chart beside it"
    )
    parser.add_argument("--scaling", action="store_true", help="print how vcycle alone scales on the materials")
    arguments = parser.parse_args()
    if arguments.scaling:
        scaling.main()
        return
    chosen = {
        table: [name for name in names if any(word.lower() in name.lower() for word in arguments.problems)]
        for table, names in TABLES.items()
        if arguments.table in (None, table)
    }
    if not any(chosen.values()):
        parser.error("no problem's name has one of those words")
    # The page is checked first, so that minutes of measurement are not lost to a missing marker.
    for table, names in chosen.items():
        if names and arguments.docs and arguments.docs.read_text().count(marker(table)) != 2:
            parser.error(f"{arguments.docs} needs {marker(table)} before and after that table")

    with tempfile.TemporaryDirectory() as folder:
        hypre = Hypre(Path(folder))
        if specs := [spec for spec in PROBLEMS if spec[0] in chosen.get("comparison", [])]:
            results = [model_table.measure(Problem(*spec), hypre, arguments.solvers) for spec in specs]
            rows = [row for row, _ in results]
            publish("comparison", model_table.table(rows, [setting for _, setting in results]), arguments.docs)
            if arguments.docs:
                model_table.chart(rows, arguments.docs.parent / "pictures/comparison.png")
        if names := chosen.get("materials", []):
            measured = [materials_table.measure(name, hypre, arguments.solvers) for name in names]
            publish("materials", materials_table.table(measured), arguments.docs)
        if names := chosen.get("ranks", []):
            publish("ranks", ranks_table.table(names, hypre), arguments.docs)


if __name__ == "__main__":
    main()

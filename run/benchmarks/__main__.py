"""Run the benchmarks that were asked for, and print their rows as one Markdown table."""

import argparse
import pkgutil
from importlib import import_module
from pathlib import Path

from common import Row


def main() -> None:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    names = [module.name for module in modules if module.name not in ("__main__", "common")]
    parser = argparse.ArgumentParser("run/bench", description="Measure grfmpi against its peers.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(names)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that everything runs")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in names]:
        parser.error(f"there is no benchmark {unknown[0]!r}; choose from {', '.join(names)}")
    print(f"| {' | '.join(Row._fields)} |\n{'|---' * len(Row._fields)}|")
    for name in arguments.names or names:
        for row in import_module(name).rows(arguments.quick):
            print(f"| {' | '.join(row)} |", flush=True)


main()

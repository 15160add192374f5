"""Find the experiments that were asked for, and run them."""

import argparse
import pkgutil
from importlib import import_module
from pathlib import Path

HERE = Path(__file__).parent


def main() -> None:
    names = [module.name for module in pkgutil.iter_modules([str(HERE)]) if not module.name.startswith("_")]
    parser = argparse.ArgumentParser("run/paper", description="Recompute the paper's tables and figures.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(names)}; or all")
    parser.add_argument("--quick", action="store_true", help="small sizes only")
    parser.add_argument("--output", type=Path, default=HERE.parents[1] / "output" / "paper", help="for the pictures")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in (*names, "all")]:
        parser.error(f"there is no experiment {unknown[0]!r}; choose from {', '.join(names)}, or all")
    if not arguments.names:
        for name in names:
            print(f"{name:12}{summary(name)}")
        return
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {arguments.output}: {error.strerror}")
    for name in names if "all" in arguments.names else arguments.names:
        print(f"\n# {name}: {summary(name)}", flush=True)
        import_module(f"experiments.{name}").run(arguments.quick, arguments.output)


def summary(name: str) -> str:
    return (import_module(f"experiments.{name}").__doc__ or "").partition("\n")[0]


main()

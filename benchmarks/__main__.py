"""Run the benchmarks, each in a process of its own, and write their tables into docs/."""

import argparse
import subprocess
import sys
import time
from pathlib import Path

FOLDER = Path(__file__).parent


def available() -> dict[str, list[str]]:
    """The benchmarks that each name selects. Those of `timing` need a quiet machine."""
    paths = sorted(FOLDER.glob("[a-z]*.py"))
    names = [path.stem for path in paths if "\ndef main(" in path.read_text(encoding="utf-8")]
    timing = [name for name in names if name.endswith(("speed", "scale", "many"))]
    accuracy = [name for name in names if name not in timing]
    return {"all": names, "timing": timing, "accuracy": accuracy} | {name: [name] for name in names}


def main() -> int:
    known = available()
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", default=["all"], help=f"any of: {', '.join(known)}")
    asked, failed = parser.parse_args().names, []
    if unknown := [name for name in asked if name not in known]:
        parser.error(f"no benchmark is named {', '.join(unknown)}; choose from {', '.join(known)}")
    for name in dict.fromkeys(each for group in asked for each in known[group]):
        print(f"== {name}", flush=True)
        began = time.perf_counter()
        if subprocess.call([sys.executable, "-m", f"benchmarks.{name}"], cwd=FOLDER.parent):
            failed.append(name)
        print(f"== {name} took {time.perf_counter() - began:.0f} s\n", flush=True)
    if failed:
        print(f"failed or skipped: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())

"""Measure jnbf, and write the tables and plots of docs/benchmarks.md."""

import argparse
import sys
import time
import traceback
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from benchmarks.record import Record, publish_summary
from benchmarks.section import NotMeasured, Options, Row
from benchmarks.sections import SECTIONS


def main(words: Sequence[str] | None = None) -> int:
    """0 when nothing failed. A missing tool is not a failure."""
    parser = _parser()
    arguments = parser.parse_args(words)
    if not arguments.controllers.is_dir():
        parser.error(f"{arguments.controllers} is not a folder. docs/benchmarks.md says what it must hold.")
    names = [f"{name}/{group}" for name, section in SECTIONS.items() for group in section.groups]
    chosen: list[str] = []
    for pattern in arguments.only:
        matches = [name for name in names if fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}/*")]
        if not matches:
            parser.error(f"nothing is called '{pattern}'. Choose from: {', '.join([*SECTIONS, *names])}.")
        chosen += [name for name in matches if name not in chosen]
    if arguments.list:
        print("\n".join(chosen))
        return 0

    records = {name: Record(arguments.out, name, section) for name, section in SECTIONS.items()}
    if arguments.render:
        for record in records.values():
            record.publish()
        chosen = []
    options = Options(arguments.controllers.resolve(), arguments.seeds, arguments.cap)
    failed = []
    for name in chosen:
        section, _, group = name.partition("/")
        start = time.monotonic()
        if not _run(records[section], group, options):
            failed.append(name)
        print(f"{name} took {time.monotonic() - start:.0f} s", file=sys.stderr, flush=True)
    publish_summary(list(records.values()))
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


def _run(record: Record, group: str, options: Options) -> bool:
    """Save each row as it comes. The group's old rows stay until there is a new one."""
    rows: list[Row] = []

    def keep(row: Row) -> None:
        rows.append(row)
        record.save(group, rows)
        print(f"{record.name}/{group}: {row}", file=sys.stderr, flush=True)

    try:
        for row in record.section.groups[group](options):
            keep(row)
    except NotMeasured as error:
        keep({"note": f"not measured: {error}"})
    except Exception as error:
        traceback.print_exc()
        keep({"note": f"failed with {type(error).__name__}"})
        return False
    finally:
        record.publish()
    return True


def _parser() -> argparse.ArgumentParser:
    def count(text: str) -> int:
        return int(seconds(str(int(text))))

    def seconds(text: str) -> float:
        if not 0 < float(text) < 1e9:
            raise ValueError(text)
        return float(text)

    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("controllers", type=Path, help="the folder of public controllers")
    parser.add_argument(
        "--only",
        nargs="+",
        default=["*"],
        metavar="SECTION",
        help=f"sections ({', '.join(SECTIONS)}), or groups within them such as 'stages/center/*'",
    )
    parser.add_argument("--seeds", type=count, help="seeds of every group, in place of its own number")
    parser.add_argument("--cap", type=seconds, help="seconds that any run may take, in place of its own cap")
    parser.add_argument("--list", action="store_true", help="name the chosen groups, and run nothing")
    parser.add_argument("--render", action="store_true", help="redraw the page from the saved rows only")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path(__file__).parents[1],
        help="the folder whose docs/ and benchmarks/results/ are written (default: this clone)",
    )
    return parser


if __name__ == "__main__":
    sys.exit(main())

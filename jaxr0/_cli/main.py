"""The `jaxr0` command."""

import argparse
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from . import demo


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxr0", description="Seasonal epidemic models: R0, simulation and fits.")
    parser.add_argument("--version", action="version", version=f"jaxr0 {metadata.version('jaxr0')}")
    commands = parser.add_subparsers(dest="command", required=True)
    showing = commands.add_parser("demo", help="fit a seasonal model to measles in London, and print its R0")
    showing.add_argument("--out", type=Path, metavar="FILE", help="the figure (default: london_measles.png)")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        if options.out is not None and (options.out.exists() or not options.out.parent.is_dir()):
            raise ValueError(f"--out needs a new file in an existing folder; got {options.out}.")
        demo.run(options.out)
    except (ValueError, RuntimeError, OSError) as error:
        print(f"jaxr0: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0

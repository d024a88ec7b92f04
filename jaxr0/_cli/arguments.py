"""The commands and their flags. It imports nothing heavy, so that --help answers at once."""

import argparse
import difflib
import sys
from pathlib import Path
from typing import Any, NoReturn

from . import flags
from .flags import FIGURES, LIKELIHOODS, TABLES, positive, repeatable


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib import metadata

        print(f"jaxr0 {metadata.version('jaxr0')}")
        parser.exit()


def _models(parser: argparse.ArgumentParser) -> None:
    flags.model(parser, nargs="?")
    flags.output(parser, TABLES + FIGURES, "a figure is the diagram of MODEL's flows")


def _cases(parser: argparse.ArgumentParser) -> None:
    flags.reader(parser)
    flags.output(parser, TABLES)


def _r0(parser: argparse.ArgumentParser) -> None:
    flags.model(parser)
    repeatable(parser, "--new-infections", "FLOW,...", "the flows to count, in place of the model's choice")
    parser.add_argument("--rtol", type=float, help="the relative error allowed (default: 1e-6)")
    flags.output(parser, TABLES)


def _simulate(parser: argparse.ArgumentParser) -> None:
    flags.model(parser)
    parser.add_argument("--from", dest="start", metavar="TIME", help="a number or a date (default: t0, or 0)")
    parser.add_argument("--until", metavar="TIME", help="the last time (default: a period, or a year, later)")
    parser.add_argument("--step", help="between rows, in the model's unit (default: 1, or less in a short span)")
    parser.add_argument("--origin", metavar="DATE", help="the date of t = 0; the rows are then dated")
    repeatable(parser, "--show", "NAME,...", "only these compartments or flows")
    group = parser.add_argument_group("stochastic runs")
    group.add_argument("--runs", type=positive, metavar="N", help="simulate whole individuals, N times")
    group.add_argument("--seed", type=flags.whole, help="default: 0")
    group.add_argument("--method", choices=("exact", "leap"), help="default: exact; leap suits a large population")
    group.add_argument("--max-events", type=float, metavar="N", help="the most events in one run")
    flags.solver(parser)
    flags.output(parser, TABLES + FIGURES)


def _risk(parser: argparse.ArgumentParser) -> None:
    flags.model(parser)
    flags.introduced(parser)
    repeatable(parser, "--at", "TIME,...", "numbers or dates (default: the middle of each month)")
    parser.add_argument("--until", metavar="TIME", help="ask whether anyone is infected then (default: for ever)")
    parser.add_argument("--origin", metavar="DATE", help="the date of t = 0 (default: 1 January)")
    flags.solver(parser, max_steps=False)
    flags.output(parser, TABLES + FIGURES)


def _likelihood(text: str) -> str:
    letters = lambda name: "".join(filter(str.isalpha, name.lower()))
    return next((name for name in LIKELIHOODS if letters(name) == letters(text)), text)


def _fit(parser: argparse.ArgumentParser) -> None:
    flags.model(parser)
    add = parser.add_argument
    about = "the parameters to estimate; also reporting, background and t0. Some models have a default"
    add("--free", action="extend", nargs="+", default=[], metavar="NAME[=LOW:HIGH]", help=about)
    repeatable(parser, "--observe", "NAME,...", "the flow (new cases) or compartment (current cases) that was counted")
    about = f"{', '.join(LIKELIHOODS)} (default: the first)"
    add("--likelihood", type=_likelihood, choices=LIKELIHOODS, default="negative-binomial", metavar="NAME", help=about)
    repeatable(parser, "--tied", "NAME=OTHER", "keep a parameter equal to another")
    repeatable(parser, "--priors", "NAME=LAW", "a distribution of scipy.stats, as in 'gamma=norm(0.2,0.05)'")
    add("--origin", metavar="DATE", help="the date of t = 0 (default: 1 January of the first count's year)")
    add("--starts", type=positive, metavar="N", help="how many points to search from")
    add("--seed", type=flags.whole, default=0, help="for the choice of starts (default: 0)")
    add("--max-iterations", type=positive, metavar="N", help="for each start")
    methods = ("wald", "profile", "bootstrap", "robust")
    add("--method", choices=methods, default="wald", help="of the intervals (default: wald)")
    add("--level", type=flags.probability, default=0.95, help="of the intervals and bands (default: 0.95)")
    add("--forecast", type=positive, metavar="N", help="forecast N intervals after the last count")
    flags.introduced(parser)
    flags.reader(parser)
    flags.solver(parser)
    flags.output(parser, (), "a folder for the saved fit, CSV tables and report.html")


def _sweep(parser: argparse.ArgumentParser) -> None:
    flags.model(parser)
    repeatable(parser, "--grid", "NAME=VALUES", "1,2,5 or LOW:HIGH:COUNT or LOW:HIGH:COUNT:log; several are crossed")
    parser.add_argument("--samples", metavar="FILE", help="a CSV file with a column for each parameter")
    flags.quantity(parser)
    parser.add_argument("--chunk-size", type=positive, metavar="N", help="rows in a batch; lower it to save memory")
    flags.output(parser, (*TABLES, *FIGURES, ".zarr"), "a .zarr is written as it goes, and the same command resumes it")


def _sensitivity(parser: argparse.ArgumentParser) -> None:
    flags.model(parser)
    flags.quantity(parser)
    kinds = parser.add_argument_group("the kind", "By default, the elasticity to every parameter.")
    kind = kinds.add_mutually_exclusive_group()
    repeatable(kind, "--parameters", "NAME,...", "the elasticities to these alone")
    repeatable(kind, "--flows", "NAME,...", "the elasticity of R0 to these flows at each time of year")
    repeatable(kind, "--ranges", "NAME=LOW:HIGH", "global indices over this range, or over a law such as 'norm(1,0.1)'")
    add = parser.add_argument_group("with --ranges").add_argument
    add("--method", choices=("sobol", "derivative"), help="default: sobol")
    add("--samples", type=positive, metavar="N", help="a power of 2 (default: 1024)")
    add("--level", type=flags.probability, help="of the intervals (default: 0.95)")
    add("--seed", type=flags.whole, help="default: 0")
    add = parser.add_argument_group("with --flows").add_argument
    add("--intervals", type=positive, metavar="N", help="equal parts of the period (default: 52)")
    flags.output(parser, TABLES + FIGURES)


def _demo(parser: argparse.ArgumentParser) -> None:
    flags.output(parser, FIGURES, "default: london_measles.png, or the next unused name")


_COMMANDS = {
    "demo": (_demo, "fit a seasonal model to measles in London, and print its R0", ""),
    "models": (_models, "list the built-in models, or show one's parameters and flows", "Chikungunya --out flows.png"),
    "cases": (_cases, "read a surveillance file, and print start,end,count", "flu.csv --where Region=North"),
    "r0": (_r0, "the periodic R0, the time-averaged one and the growth rate", "seir.py:SEIR --set beta=0.3"),
    "simulate": (_simulate, "compartments and flows over time, as CSV", "Chikungunya --until 700 --step 7"),
    "risk": (_risk, "the probability of an outbreak, by month of introduction", "Measles --introduced E=1"),
    "fit": (_fit, "fit a model to counts, and estimate R0", "seir.py:SEIR flu.csv --free beta=0.1:2 epsilon --out fit"),
    "sweep": (_sweep, "R0, or another result, over many parameter sets", "Chikungunya --grid epsilon=0:1:11"),
    "sensitivity": (_sensitivity, "which parameters R0, or another result, depends on", "Measles --out tornado.png"),
}


def parse(arguments: list[str]) -> argparse.Namespace:
    about = "Seasonal epidemic models: R0, simulation, outbreak risk and fits to case counts."
    parser = _Parser(prog="jaxr0", description=about, epilog="Each command has its own --help.", allow_abbrev=False)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, (add_flags, purpose, example) in _COMMANDS.items():
        epilog = f"example: jaxr0 {name} {example}" if example else None
        command = commands.add_parser(name, help=purpose, description=purpose, epilog=epilog, allow_abbrev=False)
        add_flags(command)
    options, unknown = parser.parse_known_args(arguments)
    if unknown:
        command = commands.choices.get(options.command, parser)
        close = difflib.get_close_matches(unknown[0].partition("=")[0], command._option_string_actions, 1, 0.75)
        command.error(
            f"unrecognised arguments: {' '.join(unknown)}" + (f" (did you mean {close[0]}?)" if close else "")
        )
    if options.command is None:
        parser.print_help(sys.stderr)
        parser.exit(2)
    options.typed, options.user_files = arguments, {}
    options.out = options.out and Path(options.out).expanduser()
    return options

"""Errors in the words of the command line."""

import argparse
import ast
import re
import shlex
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from jaxr0._core.messages import Mention, Message

T = TypeVar("T")

# By code, the flag that a remedy needs, and how the command line words it. Any other code is the name of an option.
REMEDIES = {
    "stiff_solver": ("stiff", "--stiff"),
    "negative_binomial": ("likelihood", "Use --likelihood negative-binomial"),
    "normal": ("likelihood", "--likelihood normal"),
    "free_background": ("free", "add background to --free"),
    "free_start": ("free", "add t0 or background to --free"),
    "prior": ("priors", "give it a prior with --priors"),
    "better_optimum": ("starts", "Fit again with more --starts"),
    "plain_elasticities": ("flows", "Leave out --flows"),
    "sobol": ("ranges", "--ranges with --method sobol"),
    "one_row": ("set", "give those values to --set, as in `jaxr0 r0`,"),
    "reader": ("file", "jaxr0"),
}

# Python's options that have a flag of the same name.
_OPTIONS = (
    "time|count|where|cumulative|dated|interval|calendar|dayfirst|decimal|missing|blank|duplicates|revisions|"
    "first_date|initial_total|sheet|encoding|free|observe|origin|starts|seed|level|method|max_steps|max_iterations|max_events|"
    "rtol|runs|until|new_infections|introduced|overwrite|chunk_size|samples|grid|parameters|tied|intervals|flows"
)
_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_VALUE = rf"""{_QUOTED}|\{{(?:{_QUOTED}|[^'"}}])*\}}|True|False|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"""
# Quoted text is matched first, and kept: it comes from the user's file.
_MENTION = re.compile(
    rf"(?<!\w){_QUOTED}"
    rf"|(?<![\w-])(?P<name>{_OPTIONS})(?: = (?=\d)|=(?:(?P<value>{_VALUE})|(?![\w(\[])))"
    rf"|(?:^|(?<=[.;] ))(?P<subject>{_OPTIONS})(?= (?:must|applies|needs|names|lists|adds)\b)"
    rf"|(?<= in )(?P<place>free|observe|introduced|new_infections|grid|tied)(?=[.,])"
    rf"|(?<![\w-])(?P<joined>max_steps|max_iterations|max_events|chunk_size|rtol)\b"
)
_PHRASES = {
    "solver=diffrax.Kvaerno5()": ("stiff", "--stiff"),
    "Raise starts": ("starts", "Raise --starts"),
    "raise starts": ("starts", "raise --starts"),
    "Fit NegativeBinomial()": ("likelihood", "Use --likelihood negative-binomial"),
    "Use Normal.": ("likelihood", "Use --likelihood normal."),
    "or free 'background'": ("free", "or add background to --free"),
    "or free 't0' or 'background'": ("free", "or add t0 or background to --free"),
    "Change t0 or origin": ("origin", "Change t0 or --origin"),
    " in priors.": ("priors", " in --priors."),
    "give it a prior": ("priors", "give it a prior with --priors"),
    "Go on with it: result.profile(...).better.": ("starts", "Fit again with more --starts."),
    "Use jaxr0.elasticities.": ("flows", "Leave out --flows."),
    "call the function on that model": ("set", "give those values to --set, as in `jaxr0 r0`,"),
    "read_cases takes": ("file", "jaxr0 takes"),
}
_EXPECTED = (ValueError, TypeError, RuntimeError, OSError, ImportError, MemoryError)


def _flag(name: str, value: Any = None) -> str:
    flag = "--" + name.replace("_", "-")
    if isinstance(value, dict):
        pairs = [(key, one) for key, some in value.items() for one in (some if isinstance(some, list) else [some])]
        return " ".join(_flag(name, f"{key}={one}") for key, one in pairs)
    if value is False:
        return "--monthfirst" if name == "dayfirst" else f"no {flag}"
    if value is None or value is True:
        return flag
    text = "'.'" if value == "." else "','" if value == "," else shlex.quote(str(value))
    return f"{flag}{'=' if text.lstrip(chr(39)).startswith('-') else ' '}{text}"


def _spelled(mention: Mention, options: argparse.Namespace) -> str:
    flag, words = REMEDIES.get(mention.code) or (mention.code, _flag(mention.code, mention.value))
    return words if hasattr(options, flag) else mention.text


def with_flags(message: str | BaseException, options: argparse.Namespace) -> str:
    """The message with `--dated end` for `dated="end"`, and so on for each mention whose flag the command has."""
    parts = Message(message).parts
    if all(isinstance(part, str) for part in parts):
        return _rewritten(str(message), options)
    return "".join(_spelled(part, options) if isinstance(part, Mention) else part for part in parts)


def _rewritten(message: str, options: argparse.Namespace) -> str:
    """`dated="end"` becomes `--dated end`, if the command has that flag."""

    def spelled(found: re.Match) -> str:
        name = found["name"] or found["subject"] or found["place"] or found["joined"]
        if name is None or not hasattr(options, name):
            return found[0]
        if found[0].endswith(" = "):
            return f"{_flag(name)} "
        try:
            return _flag(name, ast.literal_eval(found["value"] or "None"))
        except (ValueError, SyntaxError):
            return found[0]

    if hasattr(options, "ranges"):
        message = re.sub(r"\branges\['([^']*)'\]", r"--ranges \1", message)
        message = re.sub(r"([Uu]se) sobol_indices", r"\1 --ranges with --method sobol", message)
    message = re.sub(r"\b(grid|samples)\['([^']*)'\]", r"--\1 \2", message)
    for phrase, (needed, replacement) in _PHRASES.items():
        if hasattr(options, needed):
            message = message.replace(phrase, replacement)
    return _MENTION.sub(spelled, message)


def say(options: argparse.Namespace, sentence: str) -> None:
    if not options.quiet:
        print(sentence, file=sys.stderr)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _place_in_model_file(error: BaseException, options: argparse.Namespace) -> tuple[str, int, str] | None:
    """The innermost line that is in the model's file, or in a module of the user's beside it."""

    def is_users(filename: str) -> bool:
        file = Path(filename)
        libraries = Path(__file__).parents[1], Path(sysconfig.get_path("stdlib"))
        installed = {"site-packages", "dist-packages"} & {*file.parts} or any(map(file.is_relative_to, libraries))
        is_beside = any(file.is_relative_to(path.parent) for path in options.user_files)
        return file in options.user_files or (is_beside and not installed and file.suffix == ".py")

    if isinstance(error, SyntaxError) and error.filename and is_users(error.filename):
        return error.filename, error.lineno or 1, error.text or ""
    for cause in _causes(error):
        frames = traceback.extract_tb(cause.__traceback__)
        for frame in reversed(frames):
            if is_users(frame.filename):
                return frame.filename, frame.lineno or 1, frame.line or ""
    return None


def explain(error: BaseException, options: argparse.Namespace) -> str:
    notes = [note for note in getattr(error, "__notes__", ()) if "JAX_TRACEBACK_FILTERING" not in note]
    text = " ".join([error.msg if isinstance(error, SyntaxError) else str(error), *notes])
    if place := _place_in_model_file(error, options):
        file, line, source = place
        shown = Path(file).relative_to(Path.cwd()) if Path(file).is_relative_to(Path.cwd()) else file
        kind = "ValueError" if type(error).__name__ == "UnknownName" else type(error).__name__
        return f"{shown}, line {line}: {kind}: {text}" + (f"\n    {source.strip()}" if source.strip() else "")
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, _EXPECTED):
        return " ".join([with_flags(error, options), *notes]) or type(error).__name__
    return f"unexpected {type(error).__name__}: {text}. Add --traceback to see where it arose."


def progress(options: argparse.Namespace, is_long: bool = False) -> bool | None:
    """None is a bar on a terminal alone."""
    return False if options.quiet else is_long or None


def attempt(what: str, compute: Callable[[], T]) -> T | None:
    """For a side result, whose failure must not cost the main one."""
    try:
        return compute()
    except (ValueError, RuntimeError) as error:
        warnings.warn(Message(f"There is no {what}: ", error), stacklevel=1)
        return None


def mention_wait(options: argparse.Namespace) -> None:
    """For work with no bar of its own. Only a person at a terminal needs telling."""
    if sys.stderr.isatty():
        say(options, "Computing. The first run of a model compiles it, which takes some seconds.")

"""What `jaxr0 fit --out` writes: the saved fit, its tables, and a page that needs no other file."""

import argparse
import base64
import hashlib
import io
import shlex
from importlib import metadata, resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib

import jaxr0
from jaxr0._model.layout import as_names
from jaxr0._plots.thresholds import described

from . import estimates, values
from .output import Drawing, Output, Table, as_csv, columns_of, figure, records, shown

FILES = ("fit.json", "estimates.csv", "fitted.csv", "forecast.csv", "risk.csv", "report.html")


class Findings(NamedTuple):
    result: jaxr0.Fit
    estimates: Output
    band: jaxr0.Forecast | None
    forecast: jaxr0.Forecast | None
    risk: tuple[Any, Output] | None  # the cases introduced, and their risk


def _tables(findings: Findings) -> dict[str, Table]:
    result, cases = findings.result, findings.result.cases
    fitted = {"start": cases.start, "end": cases.end, "count": cases.counts}
    fitted |= {"expected": result.predict(), "residual": result.residuals()}
    if findings.band is not None:
        fitted |= {name: getattr(findings.band, name) for name in ("low", "high", "expected_low", "expected_high")}
    tables = {"estimates": findings.estimates.table, "fitted": fitted}
    if findings.forecast is not None:
        tables["forecast"] = columns_of(findings.forecast.to_pandas())
    if findings.risk is not None:
        tables["risk"] = findings.risk[1].table
    return tables


def _image(drawing: Drawing | None, height: float) -> str | None:
    if drawing is None:
        return None
    picture = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "jaxr0"}):  # so that the same fit gives the same page
        figure(drawing, (8, height)).savefig(picture, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"


def command(typed: list[str]) -> str:
    """Without --out, which would refuse to replace this very report."""
    is_output = lambda word, before: before == "--out" or word.partition("=")[0] in ("--out", "--overwrite")
    kept = [word for word, before in zip(typed, ["", *typed], strict=False) if not is_output(word, before)]
    return shlex.join(["jaxr0", *kept])


def _digests(options: argparse.Namespace) -> dict[str, str]:
    paths = [Path(options.file).expanduser(), *options.user_files]
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths if path.is_file()}


def _page(findings: Findings, tables: dict[str, Table], options: argparse.Namespace) -> str:
    result, data, forecast = findings.result, findings.estimates.data, findings.forecast
    source = resources.files("jaxr0._cli").joinpath("report.html").read_text("utf-8")
    templates = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    templates.filters["shown"] = shown
    return templates.from_string(source).render(
        data=data,
        source="standard input" if options.file == "-" else Path(options.file).name,
        warnings=options.warnings,
        facts=estimates.facts(result),
        observed=" + ".join(values.names(options.observe) or as_names(result.model.observe)),
        interval_heading=estimates.interval_heading(tables["estimates"]),
        estimates=[estimates.readable(result, row) for row in records(tables["estimates"])],
        fixed=estimates.held_fixed(result, tables["estimates"]),
        band=findings.band,
        fit_image=_image(lambda ax: result.plot(ax, band=findings.band), 4),
        residuals_image=_image(lambda ax: jaxr0.plot.residuals(result, ax=ax), 2.6),
        forecast_image=_image(None if forecast is None else lambda ax: result.plot(ax, band=forecast), 4),
        risk_image=_image(findings.risk and findings.risk[1].drawing, 3),
        introduced=findings.risk and described(findings.risk[0]),
        rows={name: records(tables[name]) for name in ("forecast", "risk") if name in tables},
        command=command(options.typed),
        digests=_digests(options),
        versions={name: metadata.version(name) for name in ("jaxr0", "jax", "diffrax")},
    )


def write(folder: Path, findings: Findings, options: argparse.Namespace) -> None:
    findings.result.save(folder / "fit.json")
    tables = _tables(findings)
    for name, table in tables.items():
        (folder / f"{name}.csv").write_text(as_csv(table), "utf-8")
    (folder / "report.html").write_text(_page(findings, tables, options), "utf-8", errors="backslashreplace")

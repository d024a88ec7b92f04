import csv
import io
import json
import shlex
from typing import NamedTuple

import pytest

from jaxr0._cli.main import main


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))

    @property
    def rows(self):
        assert self.code == 0, self.err
        return list(csv.DictReader(io.StringIO(self.out)))

    def refuses(self, message):
        assert self.code in (1, 2) and not self.out and "Traceback" not in self.err
        assert message in self.err


@pytest.fixture
def jaxr0_(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # undoes what loading a model file adds
    return lambda line: Ran(main(shlex.split(line)), *capsys.readouterr())

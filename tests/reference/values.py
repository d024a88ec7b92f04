"""Answers that owe nothing to jaxr0. `make constants` computes them again, with regenerate.py."""

import json
from pathlib import Path

REFERENCE = json.loads(Path(__file__).with_suffix(".json").read_text(encoding="utf-8"))

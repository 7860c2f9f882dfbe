"""The benchmark page and the README's figures, from the file of results."""

import json
import re
from pathlib import Path
from string import Template

from benchmarks.common import frames_of
from benchmarks.publish.figures import figures

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "benchmarks" / "results.jsonl"
IN_README = re.compile("(?<=<!-- figures -->\n).*(?=<!-- end of figures -->)", re.DOTALL)


def read():
    """The first line, which says what was measured and where; and the figures of each case."""
    header, *results = map(json.loads, RESULTS.read_text().splitlines())
    return header, results


def rendered():
    """The text of each file."""
    header, results = read()
    versions = ", ".join(f"{name} {number}" for name, number in header["versions"].items())
    values = header | {"versions": versions} | figures(frames_of(results))
    page, headlines = (
        Template(Path(__file__).with_name(name).read_text()).substitute(values) for name in ("page.md", "headlines.md")
    )
    readme = ROOT / "README.md"
    return {ROOT / "docs" / "benchmarks.md": page, readme: IN_README.sub(lambda _: headlines, readme.read_text())}

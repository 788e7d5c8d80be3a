"""Collect the code that the manual shows as the package out/shown, for mypy."""

import json
import re
import shutil
from pathlib import Path

ROOT = Path(__file__).parent.parent
SHOWN = ROOT / "out/shown"


def code(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = (cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code")
        return re.sub(r"(?m)^%.*", "", "\n".join("".join(cell["source"]) for cell in cells))
    if path.suffix == ".md":  # prose turns into empty lines, so that errors have the page's numbers
        parts = re.split(r"```python(\n.*?)```", text, flags=re.DOTALL)
        return "".join(part if i % 2 else "\n" * part.count("\n") for i, part in enumerate(parts))
    return text


shutil.rmtree(SHOWN, ignore_errors=True)
SHOWN.mkdir(parents=True)
(SHOWN / "__init__.py").touch()
for pattern in ("README.md", "docs/*.md", "examples/*.py", "notebooks/*.ipynb"):
    for path in ROOT.glob(pattern):
        name = re.sub(r"\W", "_", str(path.relative_to(ROOT).with_suffix("")))
        (SHOWN / f"{name}.py").write_text(code(path), encoding="utf-8")

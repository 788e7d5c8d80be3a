"""MkDocs hooks that make a site of pages which were written to be read in the repository."""

import json
import os
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

from dilated_jax.cli import app

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
LINK = re.compile(r'(\]\(|src=")(?![a-z]+:)([^)#"\s]+)')
FORMULA = re.compile(r"^```math\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def on_files(files, config):
    """Add the README, and a page for each file outside docs/ that a page links to."""
    pages = {file: DOCS / file.src_uri for file in files.documentation_pages()}
    pending, added = [ROOT / "README.md"], set()

    def relinked(text, path):
        def relink(match):
            target = (path.parent / match[2]).resolve()
            if not target.is_file():  # which MkDocs then reports
                return match[0]
            if not target.is_relative_to(DOCS):
                pending.append(target)
            return match[1] + os.path.relpath(_address(target), _address(path).parent)

        return LINK.sub(relink, text)

    for file, path in pages.items():
        file.content_string = relinked(file.content_string, path)
    while pending:
        if (path := pending.pop()) not in added:
            added.add(path)
            content = relinked(_markdown(path), path)
            files.append(File.generated(config, _address(path).as_posix(), content=content))
    return files


def on_page_markdown(markdown, **_):
    """Formulas become MathML, which a browser draws with no script."""
    if "::: commands" in markdown:
        commands = app.generate_docs(output_format="markdown", heading_level=1)
        markdown = markdown.replace("::: commands", commands[commands.index("\n## dilated-jax") :])
    return FORMULA.sub(lambda m: f"<div>{convert(m[1], display='block')}</div>", markdown)


def _address(path):
    if path == ROOT / "README.md":
        return Path("index.md")
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS)
    return Path("source", f"{path.relative_to(ROOT)}.md")


def _markdown(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return text
    if path.suffix == ".ipynb":
        return "\n\n".join(part for cell in json.loads(text)["cells"] for part in _cell(cell))
    return f"# {path.relative_to(ROOT)}\n\n````{path.suffix[1:]}\n{text}````"


def _cell(cell):
    source = "".join(cell["source"])
    yield source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"
    for output in cell.get("outputs", ()):
        data = output.get("data", {"text/plain": output.get("text", "")})
        if "image/png" in data:
            yield f"![A figure](data:image/png;base64,{''.join(data['image/png']).strip()})"
        else:
            yield f"```text\n{''.join(data['text/plain'])}\n```"

"""Makes the README the site's first page, and turns formulas into MathML, which needs no script."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files


def on_files(files: Files, config: Any) -> Files:
    readme = (Path(config.docs_dir).parent / "README.md").read_text("utf-8")
    readme = readme.replace(' align="right"', "")  # the site's column is too narrow for that
    files.append(File.generated(config, "index.md", content=re.sub(r'(?<=[("])docs/', "", readme)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Files outside the manual are not on the site, so links to them become plain names."""
    return re.sub(r"\[([^]]+)\]\((?:\.\./[^)]+|LICENSE|CHANGELOG.md)\)", r"\1", markdown)


def on_page_content(page_html: str, **_: Any) -> str:
    def mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    pattern = r'<(span|div) class="arithmatex">\\[([](.*?)\\[])]</\1>'
    return re.sub(pattern, mathml, page_html, flags=re.DOTALL)

"""The writer of a comparison's HTML pages. It needs the `sim` extra."""

from pathlib import Path

import jinja2

from edge_agent.formats.files import replacing


def write_page(template: str, path: Path, **parts: object) -> None:
    """Fill in a template of this package, in which all that users wrote stays text."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("sim_harness.comparison", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template(f"{template}.html.jinja").render(**parts)
    with replacing(path) as file:
        file.write(page.encode())

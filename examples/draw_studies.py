"""Run the manual's worked studies, and save each page's ``figure`` beside it."""

import argparse
import re
from pathlib import Path

MANUAL = Path(__file__).parent.parent / "docs"
STUDIES = [page.stem.removeprefix("study-") for page in sorted(MANUAL.glob("study-*.md"))]


def draw(study: str) -> None:
    page, namespace = MANUAL / f"study-{study}.md", {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(block, namespace)
    namespace["figure"].savefig(page.with_suffix(".png"), dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES)
    for name in parser.parse_args().only:
        draw(name)

"""The manual's links lead somewhere, and so do the source's mentions of its pages."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOT_SOURCE = {"build", "dist", "docs"}
SOURCE_SUFFIXES = {".py", ".hpp", ".cpp", ".js", ".html", ".md", ".toml", ".yml", ".yaml", ".service"}


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    return re.findall(r"\]\((?![a-z]+:)([^)\s]+)\)", prose(page))


def exists(link, folder, page=None):
    path, _, anchor = link.partition("#")
    target = folder / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def test_every_relative_link_and_anchor_exists():
    found = [(page, link) for page in PAGES for link in links(page)]
    assert found
    assert [f"{page}: {link}" for page, link in found if not exists(link, page.parent, page)] == []


def test_the_readme_leads_to_every_page():
    linked = {ROOT / link.partition("#")[0] for link in links(ROOT / "README.md")}
    assert set(PAGES[1:]) - linked == set()


def test_every_page_that_the_source_names_exists():
    folders = [each for each in ROOT.glob("[!.]*") if each.is_dir() and each.name not in NOT_SOURCE]
    files = [*ROOT.glob("*"), *(file for folder in folders for file in folder.rglob("*"))]
    found = [
        (file, link)
        for file in files
        if file.suffix in SOURCE_SUFFIXES
        for link in re.findall(r"\bdocs/[\w/-]+\.md(?:#[\w-]+)?", file.read_text("utf-8", "replace"))
    ]
    assert found
    assert [f"{file}: {link}" for file, link in found if not exists(link, ROOT)] == []

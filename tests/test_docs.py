"""The code in the README and the docs runs, and their links lead somewhere."""

import re
import subprocess
import sys

import pytest

from tests.support import CHECKOUT
from tests.support.cli import environment

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_blocks_run_in_order(page, dsn, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")))
    done = subprocess.run(
        [sys.executable, "page.py"],
        cwd=tmp_path,
        env=environment(SIDECAR_DSN=dsn),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```$", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_recipes_for_a_copy_and_for_ci(dsn, db, make_database, pg_bin, tmp_path):
    copy_recipe, ci_recipe = blocks(CHECKOUT / "docs" / "replay.md", "sh")
    db.execute("CREATE TABLE item (id serial PRIMARY KEY, price int)")
    source = """
import sidecar as sc
class Item(sc.Model):
    id: int
class Add(sc.Create[Item], populate={"price": lambda ctx: ctx.request.price * %d}):
    price: int
app = sc.App(requests=[Add])
"""

    def shell(script, factor=1, **variables):
        (tmp_path / "shop.py").write_text(source % factor)
        path = f"{pg_bin}:{CHECKOUT / '.venv' / 'bin'}:{sys.prefix}/bin:{environment()['PATH']}"
        env = environment(PATH=path, PYTHONDONTWRITEBYTECODE="1", SOURCE=dsn, **variables)
        return subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=env, capture_output=True, text=True)

    start = """sidecar install; sidecar exec Add '{"price": 4}'; sidecar export > log.jsonl"""
    assert shell(start, SIDECAR_DSN=dsn, SIDECAR_APP="shop:app").returncode == 0
    copied = shell(f"{copy_recipe}\npsql -Atc 'TABLE item' \"$COPY\"", COPY=make_database())
    assert (copied.returncode, copied.stdout.splitlines()[-1]) == (0, "1|4"), copied.stderr
    for factor, status in ((1, 0), (2, 1)):
        scratch = make_database()
        checked = shell(
            copy_recipe.splitlines()[0] + f"\n{ci_recipe}", factor, COPY=scratch, SIDECAR_DSN=scratch
        )
        assert checked.returncode == status, checked.stderr

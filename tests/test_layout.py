"""The folders explain themselves, and all of them are shipped."""

import ast
import re
import tomllib

import pytest

from testbed.needs import REPOSITORY

LINKED = {"core", "library_store", "stream"}
TOP_FOLDERS = LINKED | {"kustream"}
SOURCES = [path for folder in sorted(TOP_FOLDERS) for path in sorted((REPOSITORY / folder).rglob("*.py"))]


def test_the_links_the_wheel_and_the_image_have_the_same_folders():
    links = {path.name: path.resolve() for path in (REPOSITORY / "kustream").iterdir() if path.is_symlink()}
    assert links == {name: REPOSITORY.resolve() / name for name in LINKED}
    packaged = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["tool"]["setuptools"]["package-dir"]
    assert packaged == {"kustream": "kustream"} | {f"kustream.{name}": name for name in LINKED}
    assert {f"!{folder}" for folder in TOP_FOLDERS} <= set((REPOSITORY / ".dockerignore").read_text().split())


@pytest.mark.parametrize("folder", sorted({path.parent for path in SOURCES}), ids=lambda folder: folder.name)
def test_each_folder_has_a_guide_that_names_only_files_that_exist(folder):
    introduction = ast.get_docstring(ast.parse((folder / "__init__.py").read_text()))
    named = re.findall(r"`([\w/]+\.py)`", introduction)
    assert named and [name for name in named if not (folder / name).exists() and not (REPOSITORY / name).exists()] == []


def test_each_public_function_of_core_has_a_docstring():
    trees = [ast.parse(path.read_text()) for path in (REPOSITORY / "core").rglob("*.py")]
    owners = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Module | ast.ClassDef)]
    functions = [node for owner in owners for node in owner.body if isinstance(node, ast.FunctionDef)]
    assert functions and [f.name for f in functions if f.name[0] != "_" and not ast.get_docstring(f)] == []


def test_the_architecture_page_names_only_files_that_exist():
    named = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", (REPOSITORY / "docs" / "architecture.md").read_text())
    assert {f"{path.parent.relative_to(REPOSITORY)}/" for path in SOURCES} <= set(named)
    assert [name for name in named if not (REPOSITORY / name).exists()] == []

"""Fails if source files, or top-level modules, import each other in a cycle.

An import is traced through re-exports to the file that defines the name. Tests are left out.
"""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Module = tuple[str, ...]
SOURCE = Path(__file__).parent.parent / "src"
TEST_FOLDERS = {"tests", "suite", "simulation", "samples", "testing"}
USE = re.compile(r"^\s*(pub(?:\([^)]*\))? )?use ([^;]+);", re.MULTILINE)


def read_modules() -> dict[Module, str]:
    """Each module's code, without its comments and its unit tests."""
    modules = {}
    for path in sorted(SOURCE.rglob("*.rs")):
        parts = path.relative_to(SOURCE).with_suffix("").parts
        if not TEST_FOLDERS.intersection(parts) and parts != ("main",):
            code = re.split(r"#\[cfg\(test\)\]\s*mod \w+ \{", path.read_text())[0]
            modules[parts[:-1] if parts[-1] in ("mod", "lib") else parts] = re.sub("//.*", "", code)
    return modules


def expand(tree: str) -> Iterator[Module]:
    """The paths in a `use` tree."""
    tree = re.sub(r" as \w+|\s", "", tree)
    stack: list[Module] = [()]
    for name, mark in re.findall(r"([\w:*]*)([{},]|$)", tree):
        path = stack[-1] + tuple(part for part in name.split("::") if part and part != "self")
        if mark == "{":
            stack.append(path)
        elif name:
            yield path
        if mark == "}":
            stack.pop()


def absolute(module: Module, path: Module) -> Module:
    if path[:1] == ("crate",):
        return path[1:]
    while path[:1] == ("super",):
        module, path = module[:-1], path[1:]
    return module + path


def defining_module(modules: dict[Module, str], path: Module) -> Module:
    length = max(length for length in range(len(path) + 1) if path[:length] in modules)
    module, rest = path[:length], path[length:]
    for public, tree in USE.findall(modules[module]) if rest else []:
        for exported in expand(tree):
            target = absolute(module, exported) + rest[1:]
            is_ours = exported[0] in ("crate", "super") or (*module, exported[0]) in modules
            if public and is_ours and exported[-1] == rest[0] and target != path:
                return defining_module(modules, target)
    return module


def imports(modules: dict[Module, str], module: Module) -> set[Module]:
    code = modules[module]
    paths = [path for public, tree in USE.findall(code) if not public for path in expand(tree)]
    inline = re.findall(r"\b(?:crate|super)(?:::\w+)+", USE.sub("", code))
    paths += [tuple(path.split("::")) for path in inline]
    return {defining_module(modules, absolute(module, path)) for path in paths} - {module}


def cycles(graph: dict[Module, set[Module]]) -> Iterator[str]:
    while True:
        try:
            TopologicalSorter(graph).prepare()
            return
        except CycleError as error:
            cycle = error.args[1][::-1]
            yield " -> ".join("::".join(module) for module in cycle)
            graph[cycle[0]].discard(cycle[1])


def main() -> int:
    modules = read_modules()
    files = {module: imports(modules, module) for module in modules}
    folders: dict[Module, set[Module]] = {}
    for module, imported in files.items():
        folders.setdefault(module[:1], set()).update({to[:1] for to in imported} - {module[:1]})
    found = [*cycles(files), *cycles(folders)]
    for cycle in found:
        print(f"import cycle: {cycle}", file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())

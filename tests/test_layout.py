"""Rules for how the source and the tests are laid out."""

import ast
import re
import tomllib
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / 'src' / 'pydantic_ai_mcp_gateway'
IMPORT = re.compile(r'\bfrom\s+[\w.]+\s+import\s+(?:\([^)]*\)|.*)|\bimport\s+[\w.]+')
TEST_MODULE = re.compile(r'\b(test_\w+|conftest)\b')


def test_no_module_imports_a_test_module_or_a_conftest():
    """What tests share belongs in `tests/support`. The text is searched, to find programs in strings as well."""
    found = [
        (str(path.relative_to(ROOT)), statement)
        for path in sorted([*ROOT.glob('tests/**/*.py'), *ROOT.glob('benchmarks/*.py')])
        if 'node_modules' not in path.parts
        for statement in IMPORT.findall(path.read_text())
        if TEST_MODULE.search(statement)
    ]
    assert found == []


def source_classes():
    return [
        (str(path.relative_to(ROOT)), node)
        for path in sorted(ROOT.glob('src/**/*.py'))
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef)
    ]


def test_no_two_classes_have_the_same_name_but_for_a_plural_or_an_underscore():
    by_stem = defaultdict(list)
    for path, node in source_classes():
        stem = re.sub(r'(ies|y|es|e|s)$', '', node.name.replace('_', '').lower())
        by_stem[stem].append(f'{path}: {node.name}')
    assert [alike for alike in by_stem.values() if len(alike) > 1] == []


def test_every_class_has_a_docstring():
    """Ruff asks for one only on public classes."""
    assert [f'{path}: {node.name}' for path, node in source_classes() if not ast.get_docstring(node)] == []


def module_name(path):
    return '.'.join(path.relative_to(PACKAGE.parent).with_suffix('').parts).removesuffix('.__init__')


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and for annotations alone count too."""
    paths = {module_name(path): path for path in PACKAGE.rglob('*.py')}
    imports = defaultdict(set)
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                source = resolve_name('.' * node.level + (node.module or ''), module_name(path.parent))
                names = [f'{source}.{alias.name}' for alias in node.names]
                imports[module].update(name if name in paths else source for name in names)
    assert 'pydantic_ai_mcp_gateway.core.access' in TopologicalSorter(imports).static_order()  # Or a `CycleError`.


def test_no_import_contract_has_an_exception():
    contracts = tomllib.loads((ROOT / 'pyproject.toml').read_text())['tool']['importlinter']['contracts']
    assert [(contract['name'], key) for contract in contracts for key in contract if 'ignore' in key] == []


def test_no_source_folder_has_more_than_16_files():
    sizes = Counter(module_name(path.parent) for path in PACKAGE.rglob('*.py'))
    assert {folder: size for folder, size in sizes.items() if size > 16} == {}


def is_behind_the_gateway(node):
    if isinstance(node, ast.alias):
        return node.name in ('ConnectionManager', 'Pool')
    if not isinstance(node, ast.Attribute) or ast.unparse(node) == 'upstream.source':  # That is an `Upstream`'s option.
        return False
    return node.attr in ('source', 'catalog', 'connections')


def test_no_front_reaches_behind_the_gateway():
    """A front asks its caller's `Access`, or a method of `Gateway`."""
    found = [
        f'{path.relative_to(PACKAGE)}: {ast.unparse(node)}'
        for front in ('agent', 'server', 'cli')
        for path in sorted((PACKAGE / front).rglob('*.py'))
        for node in ast.walk(ast.parse(path.read_text()))
        if is_behind_the_gateway(node)
    ]
    assert found == []


def test_the_agents_front_tests_the_type_of_no_toolset_of_pydantic_ai():
    """How PydanticAI arranges its toolsets changes from release to release."""
    found = []
    for path in sorted([*(PACKAGE / 'agent').rglob('*.py'), *(PACKAGE / '_compat').rglob('*.py')]):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call | ast.Compare | ast.MatchClass):
                text = ast.unparse(node)
                is_a_test = isinstance(node, ast.MatchClass) or text.startswith(('isinstance(', 'issubclass(', 'type('))
                if is_a_test and re.search(r'\b(?!Gateway|Search)\w+Toolset\b', text):
                    found.append(f'{path.relative_to(PACKAGE)}: {text}')
    assert found == []

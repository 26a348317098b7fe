import ast

import pytest

from support.data import ROOT

MAY_IMPORT = {
    "schemas": {"schemas"},
    "formats": {"schemas", "formats"},
    "navigation": {"schemas", "navigation"},
    "transforms": {"schemas", "formats", "navigation", "transforms"},
    "pipelines": {"schemas", "formats", "navigation", "transforms", "pipelines"},
}
BARRED = {"schemas": {"apache_beam"}, "formats": {"apache_beam"}, "navigation": {"apache_beam", "fsspec", "requests"}}


def imports(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path, [*node.module.split("."), alias.name]) for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    found = list(imports(layer))
    assert found
    assert [(path, name) for path, name in found if name[0] == "slipmend" and name[1] not in MAY_IMPORT[layer]] == []
    assert [(path, name) for path, name in found if name[0] in BARRED.get(layer, ())] == []

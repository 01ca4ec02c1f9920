"""Imports run one way, and the objects that users hold show only the names that are promised."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import pytest

import glmmvb
from glmmvb import datasets
from glmmvb.families import FAMILIES

PACKAGE = Path(glmmvb.__file__).parent
LAYERS = [
    *("errors", "habits", "resources", "_lazy", "_arrays", "_atomic", "_extras", "_threads", "datasets"),
    *("findings", "monitor", "policy", "montecarlo", "whitening", "compiler", "kernels", "families"),
    *(
        "covariances",
        "formula",
        "sources",
        "model",
        "posterior",
        "variational",
        "samplers",
        "outcome",
        "diagnostics",
    ),
    *(
        "inheritance",
        "call",
        "inference",
        "results",
        "streaming",
        "opening",
        "fitting",
        "updating",
        "interface",
        "fit",
        "api",
    ),
    *("cli", "__main__"),
]
CORE = ["kernels", "families", "covariances", "posterior", "variational", "samplers", "diagnostics"]


def dotted(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


# The package's own __init__ only hands out names, lazily.
TREES = {
    dotted(path): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
    if path != PACKAGE / "__init__.py"
}


def layer(module):
    return module.split(".")[0]


def imports(module):
    """The dotted names that a module imports anywhere: in functions and for type checkers too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def ours(module):
    names = (name.removeprefix("glmmvb.") for name in imports(module) if name.startswith("glmmvb."))
    return {name if name in TREES else name.rpartition(".")[0] for name in names} - {""}


def test_every_module_has_a_layer():
    assert set(map(layer, TREES)) == set(LAYERS)


def test_imports_run_one_way():
    upward = [
        (module, used)
        for module in TREES
        for used in ours(module)
        if LAYERS.index(layer(used)) > LAYERS.index(layer(module))
    ]
    assert not upward


def test_no_modules_import_each_other_in_a_circle():
    order = list(graphlib.TopologicalSorter({module: ours(module) for module in TREES}).static_order())
    assert set(order) == set(TREES)


@pytest.mark.parametrize("name", CORE)
def test_the_mathematics_sees_no_tables(name):
    for module in (module for module in TREES if layer(module) == name):
        assert not {"formula", "sources"} & set(map(layer, ours(module))), module
        assert "pandas" not in map(layer, imports(module)), module


def test_only_the_families_know_a_name_of_theirs():
    names = {name for family in FAMILIES for name in (family.name, family.link.name)}
    names |= {predictor.name for family in FAMILIES for predictor in family.further}
    for module, tree in TREES.items():
        asked = [node for node in ast.walk(tree) if isinstance(node, ast.Compare | ast.Subscript | ast.Dict)]
        found = {part.value for node in asked for part in ast.walk(node) if isinstance(part, ast.Constant)}
        # A formula may call log(), and a data set names the family of its model.
        allowed = (
            names
            if layer(module) in ("families", "datasets")
            else {"log"}
            if layer(module) == "formula"
            else set()
        )
        assert not found & names - allowed, module


def test_the_core_never_asks_which_covariance_or_coupling_it_has():
    def users(name):
        return {module for module in TREES if name in ours(module)}

    assert users("covariances.unstructured") == {"covariances.structures"}
    assert (
        users("variational.coupling.dense")
        == users("variational.coupling.sparse")
        == {"variational.coupling"}
    )


def test_no_class_name_stands_twice():
    names = Counter(
        node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []


def test_returned_objects_show_only_their_promised_names():
    def public(holder):
        return {name for name in dir(holder) if not name.startswith("_")}

    model = "y ~ Trt + (1 | id)", datasets.load("epilepsy"), "poisson"
    design, fit = glmmvb.build_design(*model), glmmvb.glmer_vb(*model)
    rows = {"rows", "y", "trials", "offset", "weights", "X"}
    assert public(glmmvb) == set(glmmvb.__all__)
    assert public(datasets) == set(datasets.__all__)
    assert public(design) == rows | {"fixed_names", "terms", "further", "clusters"}
    assert public(design.terms[0]) == {"group", "columns", "Z", "levels", "codes"}
    assert public(next(design.clusters())) == rows | {"label", "Z"}
    assert public(fit.emmeans("Trt")) == {"means", "contrasts"}
    assert public(fit) == public(glmmvb.Fit)
    assert public(fit.summary()) == public(glmmvb.Summary)

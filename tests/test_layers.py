"""Imports run one way, and the objects that users hold show only the names that are promised."""

import ast
from pathlib import Path

import pytest

import glmmvb
from glmmvb import datasets

PACKAGE = Path(glmmvb.__file__).parent
LAYERS = [
    *("errors", "_arrays", "_atomic", "_extras", "_lazy", "_threads", "resources", "datasets"),
    *("monitor", "formula", "sources", "model", "kernels", "variational", "posterior", "samplers"),
    *("outcome", "diagnostics"),
    *(
        "remarks",
        "inference",
        "results",
        "updating",
        "fit",
        "streaming",
        "fitting",
        "cli",
        "__main__",
        "__init__",
    ),
]
# A Fit can fit again, so two of its methods reach back to the top when they are called.
UPWARD = {("fit.py", "fitting"), ("results/storage/checks.py", "fitting")}
MODULES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def layer(module):
    return module.parts[0].removesuffix(".py")


def imports(module):
    """The dotted names that a module imports anywhere, as lists."""
    for node in ast.walk(ast.parse((PACKAGE / module).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def layers_used(module):
    return {name[1] for name in imports(module) if name[0] == "glmmvb" and name[1:]} & set(LAYERS)


def test_every_module_has_a_layer():
    assert {layer(module) for module in MODULES} == set(LAYERS)


def test_imports_run_one_way():
    upward = {
        (module.as_posix(), used)
        for module in MODULES
        for used in layers_used(module)
        if LAYERS.index(used) > LAYERS.index(layer(module))
    }
    assert upward == UPWARD


@pytest.mark.parametrize("name", ["kernels", "variational", "samplers", "diagnostics"])
def test_the_mathematics_sees_no_tables(name):
    for module in (module for module in MODULES if layer(module) == name):
        assert not {"formula", "sources"} & layers_used(module), module
        assert "pandas" not in {imported[0] for imported in imports(module)}, module


def test_returned_objects_show_only_their_promised_names():
    def public(holder):
        return {name for name in dir(holder) if not name.startswith("_")}

    model = "y ~ Trt + (1 | id)", datasets.load("epilepsy"), "poisson"
    design, fit = glmmvb.build_design(*model), glmmvb.glmer_vb(*model)
    rows = {"rows", "y", "trials", "offset", "weights", "X"}
    assert public(glmmvb) == set(glmmvb.__all__)
    assert public(datasets) == set(datasets.__all__)
    assert public(design) == rows | {"fixed_names", "terms", "clusters"}
    assert public(design.terms[0]) == {"group", "columns", "Z", "levels", "codes"}
    assert public(next(design.clusters())) == rows | {"label", "Z"}
    assert public(fit.emmeans("Trt")) == {"means", "contrasts"}
    assert public(fit) == public(glmmvb.Fit)
    assert public(fit.summary()) == public(glmmvb.Summary)

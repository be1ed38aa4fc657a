import ast
import re
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

from support.paths import ROOT, TESTS

import bayescred
from bayescred.likelihoods.families import effects

LAYERS = [
    {"errors", "_version", "_caches"},
    {"numerics"},
    {"data"},
    {"likelihoods"},
    {"models"},
    {"results"},
    {"classical", "bayes"},
    {"evaluation"},
    {"cli", "reporting", "plots", "loading", "datasets", "simulate", "__init__", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


PACKAGE = Path(bayescred.__file__).parent


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def imports(module):
    """Those inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("bayescred"):
            for name in node.names:
                inner = f"{node.module}.{name.name}"
                yield inner if inner in MODULES else node.module


def layer(module):
    return (*module.split("."), "__init__")[1]


def test_imports_point_only_down():
    wrong = [
        f"{module} imports {used}"
        for module in MODULES
        for used in imports(module)
        if HEIGHT[layer(used)] > HEIGHT[layer(module)]
        or {layer(used), layer(module)} == {"classical", "bayes"}
    ]
    assert wrong == []


def test_no_imports_run_in_a_circle():
    graph = {module: set(imports(module)) for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)  # or CycleError


def test_the_shared_parts_of_the_likelihoods_know_no_family():
    def family(module):
        folders = MODULES[module].relative_to(PACKAGE).parts[:-1]
        return folders[2] if folders[:2] == ("likelihoods", "families") and folders[2:] else None

    for module in (name for name in MODULES if layer(name) == "likelihoods"):
        assert {family(used) for used in imports(module)} <= {None, family(module)}, module


def test_a_sampler_knows_nothing_of_models():
    samplers = "bayescred.bayes.samplers"
    for module in (name for name in MODULES if name.startswith(samplers)):
        for used in imports(module):
            assert used.startswith(samplers) or layer(used) == "numerics", module


def test_only_the_registry_tells_effect_laws_apart_by_name():
    """A factory's signature may name its default, and the simulators have laws of their own."""

    laws = effects.LAWS

    def names_a_law(node):
        return any(isinstance(own, ast.Constant) and own.value in laws for own in ast.walk(node))

    for module, path in MODULES.items():
        if not module.startswith(("bayescred.data.simulating", effects.__name__)):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            uses = (own for own in nodes if isinstance(own, ast.Compare | ast.Call | ast.Subscript))
            assert not any(map(names_a_law, uses)), module


def test_no_name_is_given_to_two_classes():
    homes = defaultdict(list)
    for module, path in MODULES.items():
        for name in re.findall(r"^(?:class|type) (\w+)", path.read_text(encoding="utf-8"), re.M):
            homes[name].append(module)
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}


def test_no_folder_is_crowded():
    tops = (PACKAGE, TESTS, ROOT / "benchmarks")
    folders = Counter(path.parent for top in tops for path in top.rglob("*.py"))
    assert {folder: count for folder, count in folders.items() if count > 18} == {}

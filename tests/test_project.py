"""The project as a whole: its layers, its packages, its deployment files and its docs."""

import ast
import graphlib
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from collections import Counter

import kubernetes_validate
import pytest
import yaml
from packaging.requirements import Requirement

import sncpeer as package
from sncpeer import gf
from sncpeer.cli.app import sncpeer
from sncpeer.protocol.address import parse_address
from tests.processes import ROOT, digest, make_file

# For each folder, its rows. What is in one row may import only from the rows above it.
LAYERS = {
    "": """
        errors limits mounts __version__
        cores text units
        gf
        coding
        protocol
        swarm
        fleet storage net discovery
        remote
        node sim
        api daemon
        blocking
        cli
        __init__ __main__""",
    "storage": """
        system zeros
        read
        state
        write
        reuse
        blocks
        source download stream""",
    "node": """
        clock memory options tasks
        links settings
        transfer
        rollout""",
    "swarm": """
        link encoder
        neighbours driver abuse
        holding
        window
        schedule
        informed blind integrity uplink claims
        peer""",
    "cli": """
        display
        flags event_loop
        seed fetch info peers versions add_remove daemon_status simulate_code simulate_swarm
        app
        __init__""",
}
CORE = {"gf", "coding", "protocol", "swarm", "fleet"}
OUTSIDE_WORLD = {"asyncio", "socket", "ssl", "time", "datetime", "threading", "pathlib", "secrets"}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def modules():
    """The source's modules, each with the names that it imports."""
    for path in (ROOT / "sncpeer").rglob("*.py"):
        yield ".".join(path.relative_to(ROOT).with_suffix("").parts), list(imports(path))


@pytest.mark.parametrize("folder", LAYERS)
def test_a_layer_imports_only_from_those_above_it(folder):
    rows = LAYERS[folder].splitlines()
    depth = {name: row for row, names in enumerate(rows) for name in names.split()}
    prefix = f"sncpeer.{folder}." if folder else "sncpeer."
    for module, names in modules():
        own = module.removeprefix(prefix).partition(".")[0]
        for name in [name for name in names if name.startswith(prefix)]:
            other = name.removeprefix(prefix).partition(".")[0]
            if (
                module.startswith(prefix)
                and other != own
                and (folder or other not in package.__all__)
            ):
                assert depth[other] < depth[own], f"{module} imports {name}"


def test_no_modules_import_each_other_in_a_circle():
    known = dict(modules())
    graph = {
        module: {name if name in known else name.rpartition(".")[0] for name in names}
        for module, names in known.items()
    }
    graphlib.TopologicalSorter(graph).prepare()


def test_the_core_has_no_sockets_disks_or_clocks():
    for module, names in modules():
        if module.split(".")[1] in CORE:
            assert not {name.partition(".")[0] for name in names} & OUTSIDE_WORLD, module


def test_no_two_types_share_a_name():
    sources = (path.read_text() for path in (ROOT / "sncpeer").rglob("*.py"))
    names = Counter(
        name for text in sources for name in re.findall(r"^class ([A-Z]\w*)", text, re.M)
    )
    # The API's classes of these names are thin wrappers of the internal ones.
    assert {name for name, count in names.items() if count > 1} == {"Code", "Decoder"}


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The files that a build needs, as they are now, committed to a repository of their own."""
    folder = tmp_path_factory.mktemp("repository")
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    ignore = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "sncpeer", folder / "sncpeer", ignore=ignore)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in ("init -q", "add .", "commit -qm test"):
        subprocess.run([*git, *step.split()], cwd=folder, check=True)
    return folder


def test_installed_outside_the_checkout_it_transfers_on_the_compiled_kernel(
    repository, run, tmp_path
):
    """A clone gives a source archive, and that a wheel, so none of the three can lack a file."""
    python, target = [sys.executable, "-m"], tmp_path / "installed"
    subprocess.run(["git", "clone", "-q", repository, tmp_path / "clone"], check=True)
    build = ["build", "--no-isolation", "--outdir", tmp_path / "dist", tmp_path / "clone"]
    subprocess.run([*python, *build], check=True, capture_output=True)
    (wheel,) = (tmp_path / "dist").glob("*-cp311-abi3-*.whl")
    install = ["pip", "install", "-q", "--no-index", "--no-deps", "--no-build-isolation"]
    subprocess.run([*python, *install, "--target", target, wheel], check=True)

    # Without `site`, the checkout's own editable install is out of sight.
    path = os.pathsep.join([str(target), sysconfig.get_path("purelib")])
    command = [sys.executable, "-S", target / "bin" / "sncpeer"]
    env = os.environ | {"PYTHONPATH": path}
    version = subprocess.check_output([*command, "--version"], env=env, text=True)
    assert f"(kernel: {gf.kernel()}, links: native)" in version and "galois" not in version
    source = make_file(tmp_path / "source", 1 << 20)
    _, swarm_id = run.seed(source, "--schedule", "paper", env={"PYTHONPATH": path})
    fetch = ["fetch", swarm_id, "-o", tmp_path / "copy", "--listen", "127.0.0.1:0"]
    subprocess.run([*command, *fetch], env=env, check=True, cwd=tmp_path)
    assert digest(tmp_path / "copy") == digest(source)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_the_systemd_unit_verifies(tmp_path):
    text = (ROOT / "deploy" / "sncpeer.service").read_text()
    (unit := tmp_path / "sncpeer.service").write_text(
        text.replace("/usr/local/bin/sncpeer", sys.executable)  # it must name a program that exists
    )
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "sncpeer.service" not in result.stdout + result.stderr
    assert not re.search(r"^(PrivateTmp|DynamicUser)=", text, re.M)  # either hides /tmp


def test_galois_is_required_only_where_it_installs_and_its_absence_is_explained():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (galois,) = [r for r in map(Requirement, project["dependencies"]) if r.name == "galois"]
    wanted = {
        "linux x86_64": True,
        "darwin arm64": True,
        "darwin x86_64": False,
        "linux armv7l": False,
    }
    for platform, is_wanted in wanted.items():
        facts = dict(zip(("sys_platform", "platform_machine"), platform.split(), strict=True))
        assert galois.marker.evaluate(facts) == is_wanted
    script = "import sys; sys.modules['galois'] = sys.modules['sncpeer.gf._native'] = None\n"
    script += "import sncpeer.cli; sncpeer.cli.main(['--version'])"
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True
    )
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "install a C compiler" in result.stderr


def test_the_kubernetes_manifest_fits_the_schema_and_the_command_line():
    resources = list(yaml.safe_load_all((ROOT / "deploy" / "kubernetes.yaml").read_text()))
    assert [resource["kind"] for resource in resources] == ["Secret", "Service", "DaemonSet"]
    for resource in resources:
        kubernetes_validate.validate(resource, kubernetes_validate.utils.latest_version(), True)
    command, *arguments = resources[2]["spec"]["template"]["spec"]["containers"][0]["args"]
    parsed = sncpeer.commands[command].make_context(command, arguments).params
    assert parse_address(parsed["listen"], any_port=True) == ("", 7420)  # both IP versions
    assert resources[2]["spec"]["template"]["spec"]["tolerations"] == [{"operator": "Exists"}]
    assert parsed["follow"] and parsed["as_path"] == "/data/content"
    assert parsed["peers"] == (f"{resources[1]['metadata']['name']}:7420",)


def test_the_python_examples_run(tmp_path):
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.S)
    assert len(examples) == 2
    source = make_file(tmp_path / "model.bin", 1 << 20)
    for example in examples:
        subprocess.run([sys.executable, "-c", example], cwd=tmp_path, check=True)
    assert digest(tmp_path / "copy.bin") == digest(source)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_in_the_docs_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        there = page.parent / target if target else page
        assert there.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", there.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_flag_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    commands = [*sncpeer.commands.values(), *sncpeer.commands["simulate"].commands.values()]
    flags = {name for c in commands for p in c.params for name in p.opts if name.startswith("--")}
    assert {flag for flag in flags if flag not in manual} == set()

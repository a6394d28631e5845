"""The hub's real client, against a hub of our own and then the real one."""

import json
import os
import subprocess
import sys

import pytest

from tests.processes import LOOPBACK, ROOT, wait_for
from tests.remote.conftest import DATA, FILES, files_in

URL = "hf://org/model"


def python(script, **env):
    return subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | env,
        cwd=ROOT,
        capture_output=True,
        text=True,
    )


def snapshot(name, **env):
    """Where the hub's own library finds it, offline, in a cache that it holds to be sound."""
    script = "import huggingface_hub as hub; assert not hub.scan_cache_dir().warnings\n"
    script += f"print(hub.snapshot_download({name!r}, local_files_only=True), end='')"
    done = python(script, HF_HUB_OFFLINE="1", **env)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_repository_arrives_whole_through_pages_and_links_that_expire(run, hub, tmp_path):
    hub.token = "sesame"
    fetch = run.fetch(
        URL, tmp_path, "--log-level=debug", env=hub.env | {"HF_TOKEN": "sesame"}
    ).wait()
    assert files_in(tmp_path / "model") == FILES and "sesame" not in fetch.err
    assert not any("Authorization" in headers for _, headers in hub.storage.requests)


def test_only_picks_files_before_any_is_read(run, hub, tmp_path):
    run.fetch(URL, "copy", "--only", "*.json", "--only", "!config.json", env=hub.env).wait()
    assert list(files_in(tmp_path / "copy")) == ["tokenizer.json"] and not hub.storage.requests
    run.fetch(URL, "other", "--only", "*.gguf", env=hub.env).fails(2, "matches nothing")


def test_a_commit_that_is_pushed_meanwhile_does_not_get_mixed_in(run, hub, tmp_path):
    answer = hub.server.answer

    def push_at_the_first_file(request):
        if "/resolve/" in request.path:
            hub.push(FILES | {"model.safetensors": DATA[::-1]})
        answer(request)

    hub.server.answer = push_at_the_first_file
    run.fetch(URL, "copy", env=hub.env).wait()
    assert files_in(tmp_path / "copy") == FILES


def test_the_cache_is_the_librarys_and_a_new_revision_reads_only_what_changed(run, hub, tmp_path):
    def fetch(*flags):
        return run.look("fetch", URL, "--hf-cache", "--json", *flags, env=hub.env).wait().result()

    (other := tmp_path / "hf/hub/models--other--model/snapshots").mkdir(parents=True)
    fetch("--only", "tokenizer.json")
    first, total = fetch(), sum(map(len, FILES.values()))
    assert first["path"] == snapshot("org/model") and first["source_bytes"] == total - 70_000
    later = FILES | {"config.json": b'{"new": 1}', "added/too": DATA[:99]}
    hub.push(later)
    weights = (tmp_path / first["path"] / "model.safetensors").stat()
    second = fetch()
    assert second["path"] == snapshot("org/model") != first["path"]
    assert second["source_bytes"] == 109 and fetch()["source_bytes"] == 0
    assert files_in(tmp_path / first["path"]) == FILES and other.exists()
    assert files_in(tmp_path / second["path"]) == later
    now = (tmp_path / second["path"] / "model.safetensors").stat()
    assert (now.st_ino, now.st_nlink) == (weights.st_ino, 1)


@pytest.mark.parametrize("is_daemon", [False, True])
def test_the_cache_follows_a_channel_through_a_hold_and_a_rollback(run, hub, tmp_path, is_daemon):
    def has(files):
        cache = tmp_path / "hf/hub/models--org--model"
        commit = (cache / "refs/main").read_text() if (cache / "refs/main").exists() else "none"
        return files_in(cache / "snapshots" / commit) == files

    def hook_ran(count):
        return (log := tmp_path / "hook.log").exists() and log.read_text().count("\n") == count

    run("daemon", *LOOPBACK, env=hub.env)
    channel = run("add", URL, "--channel", "llm").wait().line()
    flags = "--hf-cache", "--follow", "--exec", f"echo ran >> {tmp_path}/hook.log"
    home = {"SNCPEER_HOME": str(tmp_path / "follower")}
    if is_daemon:
        run("daemon", *LOOPBACK, env=home)
        run("add", channel, *flags, env=home).wait()
    else:
        run.look("fetch", channel, *flags, env=home)
    wait_for(lambda: has(FILES) and hook_ran(1))
    hub.push(later := FILES | {"model.safetensors": DATA[::-1], "added": b"new"})
    run("add", URL, "--channel", "llm", "--hold", "--until", "1").wait()
    assert has(FILES)
    run.look("promote", "llm").wait()
    wait_for(lambda: has(later) and hook_ran(2))
    run.look("rollback", "llm").wait()
    wait_for(lambda: has(FILES) and hook_ran(3))
    assert files_in(tmp_path / snapshot("org/model")) == FILES
    run.look("fetch", channel, "--hf-cache", "--keep", "1").fails(2, "keeps every version")


def test_a_damaged_blob_is_fetched_again(run, hub, tmp_path):
    path = run.look("fetch", URL, "--hf-cache", "--json", env=hub.env).wait().result()["path"]
    (tmp_path / path / "model.safetensors").write_bytes(DATA[:-1] + b"?")
    run.look("fetch", URL, "--hf-cache", env=hub.env).wait()
    assert files_in(tmp_path / path) == FILES


def test_each_refusal_is_one_line_with_the_next_step(run, hub):
    hub.token = "another"
    expected = [
        (run.fetch(URL, "a", env=hub.env), 3, "gated", "HF_TOKEN"),
        (run.fetch("hf://org/typo", "b", env=hub.env), 3, "does not exist, or is private"),
        (run.fetch(URL + "@v9", "c", env=hub.env), 2, "check the revision"),
        (run.fetch(URL, "d", env={"HF_ENDPOINT": "http://127.0.0.1:9"}), 3, "refused"),
        (run.fetch(URL, "e", "--hf-cache", env=hub.env), 2, "leave out -o"),
        (run.fetch(URL, "f", "--follow", env=hub.env), 2, "--channel"),
        (run.look("fetch", hub.server.url, "--hf-cache"), 2, "hf:// alone"),
    ]
    for fetch, *failure in expected:
        fetch.fails(*failure)


def test_a_hub_that_sends_other_bytes_than_it_lists_is_caught(run, hub, tmp_path):
    hub.lies["tokenizer.json"] = bytes(70_000)
    run.fetch(URL, "copy", env=hub.env).fails(5, "tokenizer.json does not match")
    hub.lies.clear()
    assert run.fetch(URL, "copy", env=hub.env).wait().result()["source_bytes"] < len(DATA) / 4
    assert files_in(tmp_path / "copy") == FILES


@pytest.mark.parametrize(
    ("url", "package", "extra"), [(URL, "huggingface_hub", "hf"), ("s3://a/b", "botocore", "s3")]
)
def test_a_missing_client_is_named_with_its_extra(url, package, extra):
    script = f"import sys, sncpeer.cli; sys.modules[{package!r}] = None\n"
    done = python(script + f"sncpeer.cli.main(['fetch', {url!r}, '--listen', '127.0.0.1:0'])")
    assert done.returncode == 2 and f"sncpeer[{extra}]" in done.stderr


def test_a_real_model_comes_from_the_real_hub(run, tmp_path):
    name, ask = "HuggingFaceTB/SmolLM2-135M-Instruct", "import huggingface_hub as hub\n"
    if python(ask + f"hub.model_info({name!r}, timeout=10)").returncode:
        pytest.skip("the hub cannot be reached")
    only = "--only", "/*.json", "--only", "/model.safetensors"
    result = run.look("fetch", f"hf://{name}", "--hf-cache", "--json", *only).wait().result()
    assert result["path"] == snapshot(name) and result["bytes"] > 269e6
    assert json.loads((tmp_path / result["path"] / "config.json").read_text())["hidden_size"] == 576

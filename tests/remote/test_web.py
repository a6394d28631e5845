"""One machine and one web server."""

import hashlib
import json
import time

import pytest

from sncpeer.errors import UsageError
from sncpeer.remote.url import parse_url
from tests.certificates import server_tls
from tests.processes import wait_for
from tests.remote.conftest import DATA
from tests.remote.mock import serving

SIGNED = "/model.bin?X-Amz-Signature=sesame"
MODIFIED = {"Last-Modified": "Mon, 01 Jun 2026 00:00:00 GMT"}
HABITS = {
    "usual": lambda r: r.send_range(DATA),
    "only a time": lambda r: r.send_range(DATA, MODIFIED | {"ETag": f'W/"{r.number}"'}),
    "no validator": lambda r: r.send_range(DATA, {}),
    "ignores ranges": lambda r: r.reply(200, DATA, MODIFIED),
    "gives no length": lambda r: r.reply(200, DATA, {"Content-Length": None}),
    "breaks off": lambda r: r.send_range(DATA, cut=300_000 if r.number % 2 else None),
    "fails now and then": lambda r: r.reply(503) if r.number % 4 == 1 else r.send_range(DATA),
    "has a CDN that fails": lambda r: r.reply(522) if r.number % 4 == 1 else r.send_range(DATA),
}


@pytest.mark.parametrize("habit", HABITS)
def test_any_server_gives_the_right_bytes_and_sends_them_once(run, web, tmp_path, habit):
    server = web(HABITS[habit])
    result = run.fetch(server.url + "/a/model%20one.bin", tmp_path).wait().result()
    assert (tmp_path / "model one.bin").read_bytes() == DATA
    assert result["source_bytes"] == len(DATA) <= server.sent < 1.05 * len(DATA)


@pytest.mark.parametrize("data", [b"", b"1"])
def test_tiny_files(run, web, tmp_path, data):
    run.fetch(web(lambda r: r.send_range(data)).url + "/", tmp_path).wait()
    assert (tmp_path / "download").read_bytes() == data


def test_a_fetch_resumes_and_then_recognises_its_result(run, web, tmp_path):
    is_open = False

    def answer(request):
        start = int(request.headers["Range"][6:].partition("-")[0])
        return request.send_range(DATA) if is_open or start < 5 << 20 else request.reply(503)

    server = web(answer)
    first = run.fetch(server.url + "/f", "copy")
    first.says("503")
    first.stop(code=143)
    is_open = True
    assert run.fetch(server.url + "/f", "copy").wait().result()["source_bytes"] < 4.5 * (1 << 20)
    assert (tmp_path / "copy").read_bytes() == DATA
    assert "nothing to transfer" in run.fetch(server.url + "/f", "copy").wait().err


@pytest.mark.parametrize("later", [DATA[::-1], DATA[:-1], None])
def test_a_source_that_changes_gives_an_error_and_no_mixture(run, web, tmp_path, later):
    def answer(request):
        data = DATA if request.number < 4 else later
        return request.send_range(data) if data else request.reply(404)

    url = web(answer).url + "/f"
    run.fetch(url, "copy").fails(5, "has changed while it was being read")
    assert not (tmp_path / "copy").exists()
    if later:
        run.fetch(url, "copy").wait()
        assert (tmp_path / "copy").read_bytes() == later


@pytest.mark.parametrize("later", ["/v2/f", "/v1/f?id=2"])
def test_two_urls_with_one_etag_are_not_taken_for_each_other(run, web, tmp_path, later):
    url = web(lambda r: r.send_range(r.path.encode().ljust(99), {"ETag": '"same"'})).url
    for path in ("/v1/f", later):
        run.deliver(url + path, "copy", "--force").wait()
        assert (tmp_path / "copy").read_text().strip() == path


def test_what_cannot_be_compared_is_not_said_to_differ(run, web, tmp_path):
    url = web(lambda r: r.send_range(b"text")).url + "/f"
    (tmp_path / "f").write_bytes(b"text")
    run.fetch(url, tmp_path).fails(4, "gives no digest", "--force")
    run.fetch(url, tmp_path, "--sha256", hashlib.sha256(b"text").hexdigest()).wait()


def test_tries_end_with_the_time_out(run, web):
    server = web(lambda r: r.reply(200, DATA, cut=3))
    run.fetch(server.url + "/f", "copy", "--timeout", "1").fails(3, "cannot read")
    assert len(server.requests) < 6


def test_it_waits_as_long_as_it_is_told_to_and_no_longer_than_its_time_out(run, web):
    times = []

    def answer(request):
        times.append(time.monotonic())
        is_busy = len(times) < 2 or request.path == "/never"
        wait = {"Retry-After": "3600" if request.path == "/never" else "2"}
        return request.reply(429, headers=wait) if is_busy else request.send_range(b"data")

    url = web(answer).url
    run.fetch(url + "/soon", "copy").wait()
    assert times[1] - times[0] >= 2
    run.fetch(url + "/never", "other").fails(3, "429", "3600 s", "--timeout")


@pytest.mark.parametrize(
    ("answer", "code", "words"),
    [
        (lambda r: r.reply(404), 2, "404 Not Found"),
        (lambda r: r.reply(403), 3, "get a new link"),
        (lambda r: r.send_range(DATA) if r.number < 3 else r.reply(403), 3, "get a new link"),
        (lambda r: r.reply(302, headers={"Location": SIGNED}), 3, "without end"),
        (lambda r: r.reply(302, headers={"Location": "file:///etc/passwd"}), 3, "redirects to"),
        (lambda r: r.connection.shutdown(2), 3, "the connection failed"),
    ],
)
def test_a_failure_is_one_line_without_the_signature(run, web, answer, code, words):
    url = web(answer).url.replace("//", "//user:sesame@") + SIGNED
    fetch = run.fetch(url, "copy", "--log-level", "debug")
    fetch.fails(code, words, "/model.bin")
    assert "sesame" not in fetch.err


def test_a_login_does_not_follow_a_redirect_to_another_host(run, web, tmp_path):
    other = web(lambda r: r.send_range(DATA))
    first = web(lambda r: r.reply(307, headers={"Location": other.url + "/there"}))
    run.fetch(first.url.replace("//", "//user:sesame@") + SIGNED, "copy").wait()
    assert all(headers["Authorization"].startswith("Basic") for _, headers in first.requests)
    assert "sesame" not in json.dumps(other.requests)
    assert not any("Authorization" in headers for _, headers in other.requests)


def test_the_proxy_of_the_environment_is_used(run, web, tmp_path):
    proxy, url = web(lambda r: r.send_range(DATA)), web(lambda r: r.reply(500)).url + "/f"
    run.fetch(url, "copy", env={"http_proxy": proxy.url, "no_proxy": ""}).wait()
    assert {path for path, _ in proxy.requests} == {url}


def test_https_takes_only_a_certificate_that_is_trusted(run, tmp_path):
    with serving(lambda r: r.send_range(DATA), server_tls(pem := tmp_path / "own.pem")) as server:
        usual = dict.fromkeys(("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"), "")
        run.fetch(server.url, "a", env=usual).fails(3, "certificate is not trusted")
        run.fetch(server.url, "b", env=usual | {"CURL_CA_BUNDLE": "no"}).fails(2, "CURL_CA_BUNDLE")
        for name in ("REQUESTS_CA_BUNDLE", "SSL_CERT_FILE"):
            run.fetch(server.url, name, env=usual | {name: str(pem)}).wait()
            assert (tmp_path / name).read_bytes() == DATA


def test_sha256_is_checked_for_a_url_an_id_and_a_pipe(run, web, tmp_path):
    url, good = web(lambda r: r.send_range(b"text")).url + "/f", hashlib.sha256(b"text").hexdigest()
    (tmp_path / "file").write_bytes(b"text")
    for number, what in enumerate([url, run.seed(tmp_path / "file")[1]]):
        run.fetch(what, f"copy{number}", "--sha256", "0" * 64).fails(5, "does not match --sha256")
        assert not (tmp_path / f"copy{number}").exists()
        run.fetch(what, f"copy{number}", "--sha256", good.upper()).wait()
        run.fetch(what, f"copy{number}", "--sha256", "0" * 64).fails(5, "check that digest")
        assert run.look("fetch", what, "-o", "-", "--sha256", good).wait().out == "text"
        run.look("fetch", what, "-o", "-", "--sha256", "0" * 64).wait(5)
    run.fetch(url, "copy", "--sha256", "abc").fails(2, "64 hex digits")


def test_a_large_file_goes_to_a_pipe_in_order(run, web):
    text = DATA.hex() * 4
    url = web(lambda r: r.send_range(text.encode(), MODIFIED)).url + "/f"
    assert run.look("fetch", url, "-o", "-").wait().out == text


def test_a_daemon_goes_on_after_a_restart_and_takes_a_new_version_when_asked(run, web, tmp_path):
    data, rate = DATA, 200_000
    server = web(lambda r: r.send_range(data, rate=rate))
    daemon = run("daemon", "--listen", "127.0.0.1:0")
    run("add", server.url + SIGNED, "--as", "copy").wait()
    wait_for(lambda: server.sent > 1 << 20)
    daemon.kill()
    rate = None
    daemon = run("daemon", "--listen", "127.0.0.1:0")
    wait_for(lambda: "fetched" in daemon.err)
    assert (tmp_path / "copy").read_bytes() == DATA
    data = b"later"
    run("add", server.url + SIGNED, "--as", "copy").fails(2, "add --force")
    run("add", server.url + SIGNED, "--as", "copy", "--force", "--wait").wait()
    assert (tmp_path / "copy").read_bytes() == data
    assert "sesame" not in daemon.err + run("status", "--json").wait().out
    run("remove", server.url + SIGNED).wait()


@pytest.mark.parametrize(
    ("one", "other", "is_same"),
    [
        ("hf://org/model", "HF://org/model@main/", True),
        ("hf://org/model", "hf://datasets/org/model", False),
        ("s3://bucket/a", "s3://bucket/a/", True),
        ("http://u:p@h/f?v=1&X-Amz-Date=1&X-Amz-Signature=2", "http://h/f?v=1#part", True),
        ("http://h/f?v=1&sig=2", "http://h/f?v=2&sig=2", False),
        ("http://h/f?se=1", "http://h/f?se=2", False),
    ],
)
def test_machines_meet_by_what_a_url_names_and_not_by_its_credentials(one, other, is_same):
    assert (parse_url(one).name == parse_url(other).name) == is_same


@pytest.mark.parametrize(
    "url", ["ftp://host/f", "hf://a/b/c/d", "hf://", "s3://", "http://", "http://h:x/", "http://[/"]
)
def test_what_cannot_be_read_is_refused_at_once(url):
    with pytest.raises(UsageError, match="; "):
        parse_url(url)

"""AWS's client against a real S3 server."""

import base64
import hashlib
import subprocess
import zlib
from contextlib import suppress

import pytest
from botocore.exceptions import BotoCoreError, ClientError

from scripts.swarmbench import servers
from sncpeer.errors import UsageError
from sncpeer.protocol.provenance import FileHasher
from sncpeer.remote.pinned import pin
from sncpeer.remote.remote import Changed, Listing, RemoteFile
from sncpeer.remote.s3 import Bucket
from sncpeer.remote.url import parse_url
from tests.processes import free_port, wait_for
from tests.remote.conftest import DATA, FILES, files_in


@pytest.fixture
def s3(tmp_path):
    if not servers.program("weed"):
        pytest.skip("SeaweedFS is not installed")
    (work := tmp_path / "s3").mkdir()
    ports = list({free_port() for _ in range(12)})[:8]
    client = servers.s3_client(settings := servers.s3_settings("127.0.0.1", ports[0]))

    def is_up():
        assert server.poll() is None, (work / "log").read_text()
        with suppress(BotoCoreError, ClientError):
            client.create_bucket(Bucket="bucket")
        with suppress(BotoCoreError, ClientError):
            return client.put_object(Bucket="bucket", Key="first", Body=DATA[:99_999])
        return None

    with open(work / "log", "wb") as log:
        command = servers.seaweed(work, "127.0.0.1", ports)
        server = subprocess.Popen(command, cwd=work, stdout=log, stderr=log)
    try:
        wait_for(is_up, 120)
        yield client, settings
    finally:
        server.kill()
        server.wait()


def test_objects_and_prefixes(run, machine, s3, tmp_path, monkeypatch):
    """One test, as the server takes seconds to start."""
    client, env = s3
    for name, data in (FILES | {"folder/": b""}).items():
        client.put_object(Bucket="bucket", Key=f"model/{name}", Body=data)
    client.put_object(Bucket="bucket", Key="model-2/other", Body=b"not under that prefix")
    servers.upload_in_parts(client, "bucket", "parts", DATA + DATA, 5 << 20)

    first = machine(0, "s3://bucket/model", env=env)
    outsider = machine(1, "s3://bucket/model/", env=env | {"AWS_SECRET_ACCESS_KEY": "wrong"})
    assert (outsider.result()["source_bytes"], first.result()["received_bytes"]) == (0, 0)
    assert files_in(tmp_path / "m0") == files_in(tmp_path / "m1") == FILES
    run.fetch("s3://bucket/parts", tmp_path, env=env).wait()
    assert (tmp_path / "parts").read_bytes() == DATA + DATA
    run.fetch("s3://bucket/nothing", "a", env=env).fails(2, "there is nothing at")
    run.fetch("s3://missing/model", "b", env=env).fails(2, "404")
    run.fetch("s3://bucket/model", "c", env=env | {"AWS_ACCESS_KEY_ID": "x"}).fails(
        3, "credentials"
    )
    run.fetch("s3://bucket/model", "d", env=env | {"AWS_PROFILE": "x"}).fails(3, "AWS settings")

    for name, value in env.items():
        monkeypatch.setenv(name, value)
    paged = Bucket(parse_url("s3://bucket/model"), 10)
    event = "provide-client-params.s3.ListObjectsV2"
    paged._client.meta.events.register(event, lambda params, **_: params.update(MaxKeys=2))
    assert {file.path for file in pin(paged).files.values()} == set(FILES)
    pinned = pin(Bucket(parse_url("s3://bucket/parts"), 10))
    assert pinned.files[0].check.startswith(f"md5/{5 << 20}:")
    client.put_object(Bucket="bucket", Key="parts", Body=DATA)
    with pytest.raises(Changed):
        list(pinned.remote.read(pinned.files[0], 0, 10))
    assert (
        pin(Bucket(parse_url("s3://bucket/parts"), 10))
        .files[0]
        .check.startswith(("md5:", "crc32:"))
    )


def digest_header(digest):
    return base64.b64encode(digest).decode()


PARTS = hashlib.sha256(DATA[: 5 << 20]).digest() + hashlib.sha256(DATA[5 << 20 :]).digest()
CHECKSUMS = {
    "sha256": {"x-amz-checksum-sha256": digest_header(hashlib.sha256(DATA).digest())},
    "crc32": {"x-amz-checksum-crc32": digest_header(zlib.crc32(DATA).to_bytes(4))},
    "md5": {"ETag": f'"{hashlib.md5(DATA).hexdigest()}"'},
    "sha256/5242880": {
        "x-amz-checksum-sha256": digest_header(hashlib.sha256(PARTS).digest()) + "-2"
    },
    "": {"ETag": f'"{"0" * 32}"', "x-amz-server-side-encryption": "aws:kms"},
}


@pytest.mark.parametrize("kind", CHECKSUMS)
def test_each_kind_of_checksum_that_aws_gives_is_checked(web, monkeypatch, kind):
    def answer(request):
        size = 5 << 20 if "partNumber=1" in request.path else len(DATA)
        if request.number == 1:
            return request.reply(503, headers={"Retry-After": "0"})
        return request.reply(200, headers={"ETag": '"1"', "Content-Length": size} | CHECKSUMS[kind])

    for name, value in servers.s3_settings("127.0.0.1", web(answer).server_port).items():
        monkeypatch.setenv(name, value)
    check = pin(Bucket(parse_url("s3://bucket/key"), 10)).files[0].check
    assert check.partition(":")[0] == kind
    for data in (DATA, DATA[:-1] + b"?") if check else ():
        (hasher := FileHasher(check, len(data))).update(memoryview(data))
        assert hasher.matches() == (data is DATA)


@pytest.mark.parametrize(
    ("kind", "value"),
    [("crc32", "cbf43926"), ("crc32c", "e3069283"), ("crc64nvme", "ae8b14860a799888")],
)
def test_each_crc_gives_its_published_check_value(web, monkeypatch, kind, value):
    headers = {"ETag": f'"{"0" * 32}-2"', "Content-Length": 9, "x-amz-checksum-type": "FULL_OBJECT"}
    headers[f"x-amz-checksum-{kind}"] = digest_header(bytes.fromhex(value))
    server = web(lambda request: request.reply(200, headers=headers))
    for name, setting in servers.s3_settings("127.0.0.1", server.server_port).items():
        monkeypatch.setenv(name, setting)
    hasher = FileHasher(check := pin(Bucket(parse_url("s3://bucket/key"), 10)).files[0].check, 9)
    for part in (b"1234", b"", b"56789"):
        hasher.update(memoryview(part))
    assert check == f"{kind}:{value}" and hasher.matches()


class Keys:
    shown = name = "s3://bucket"

    def __init__(self, *keys):
        self._keys = keys

    def listing(self, wanted):
        return Listing("bucket", [RemoteFile(key, 1) for key in self._keys if wanted(key)])


@pytest.mark.parametrize("key", ["../up", "/root", "a//b", "a/./b", "folder/", "good/below", "\0"])
def test_a_key_that_is_no_path_is_named_and_can_be_left_out(key):
    with pytest.raises(UsageError, match=r"in s3://bucket .*; rename it"):
        pin(Keys("good", "fine", key))
    assert len(pin(Keys("good", "fine", key), only=["fine"]).files) == 1

"""Real sources: how to run nginx and SeaweedFS's S3 server on one address, for tests too."""

import json
import os
import shutil
import sys
from pathlib import Path

ACCESS_KEY, SECRET_KEY = "sncpeer", "only-for-a-server-of-our-own"


def program(name: str) -> str | None:
    """`scripts/environment.sh` installs these beside the virtual environment's own."""
    return shutil.which(name, path=f"{sys.prefix}/servers/bin{os.pathsep}{os.environ['PATH']}")


def nginx(work: Path, root: Path, address: str, port: int) -> list[str]:
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    temporary = "".join(f"{kind}_temp_path {work}/{kind};" for kind in kinds)
    (work / "nginx.conf").write_text(
        f"daemon off; master_process off; user root root; pid {work}/nginx.pid;"
        "events { worker_connections 900; }"
        f"http {{ {temporary} sendfile on; log_format sent '$body_bytes_sent';"
        f"access_log {work}/sent.log sent; server {{ listen {address}:{port}; root {root}; }} }}"
    )
    return [program("nginx"), "-e", "stderr", "-p", str(work), "-c", str(work / "nginx.conf")]


def seaweed(work: Path, address: str, ports: list[int]) -> list[str]:
    """It takes eight ports, and S3 is on the first."""
    user = {"accessKey": ACCESS_KEY, "secretKey": SECRET_KEY}
    identity = {
        "name": "user",
        "credentials": [user],
        "actions": ["Admin", "Read", "Write", "List"],
    }
    (work / "s3.json").write_text(json.dumps({"identities": [identity]}))
    names = [
        f"{part}.port{end}" for end in ("", ".grpc") for part in ("s3", "master", "volume", "filer")
    ]
    return [
        *(
            program("weed"),
            "-logtostderr",
            "server",
            f"-dir={work}",
            "-s3",
            f"-s3.config={work}/s3.json",
        ),
        *(f"-ip={address}", f"-ip.bind={address}", "-master.telemetry=false", "-s3.port.iceberg=0"),
        *("-master.volumeSizeLimitMB=1024", "-volume.max=30", "-master.raftHashicorp"),
        *(f"-{name}={port}" for name, port in zip(names, ports, strict=True)),
    ]


def s3_settings(address: str, port: int) -> dict[str, str]:
    """With these, a client looks nowhere else for an endpoint or for credentials."""
    return {
        "AWS_ENDPOINT_URL": f"http://{address}:{port}",
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }


def s3_client(settings: dict[str, str]):
    import botocore.session

    return botocore.session.get_session().create_client(
        "s3",
        region_name=settings["AWS_DEFAULT_REGION"],
        endpoint_url=settings["AWS_ENDPOINT_URL"],
        aws_access_key_id=ACCESS_KEY,
        aws_secret_access_key=SECRET_KEY,
    )


def upload_in_parts(client, bucket: str, key: str, data: bytes, step: int) -> None:
    """As `aws s3 cp` does with a large file."""
    where = {"Bucket": bucket, "Key": key}
    where["UploadId"], parts = client.create_multipart_upload(**where)["UploadId"], []
    for number, at in enumerate(range(0, len(data), step), 1):
        etag = client.upload_part(**where, PartNumber=number, Body=data[at : at + step])["ETag"]
        parts.append({"PartNumber": number, "ETag": etag})
    client.complete_multipart_upload(**where, MultipartUpload={"Parts": parts})

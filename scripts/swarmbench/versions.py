"""Real content, and next versions of it. Each is a folder, made once and then kept."""

import json
import os
import random
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from swarmbench.cases import MIB

MODEL, WEIGHTS = "HuggingFaceTB/SmolLM2-135M-Instruct", "model.safetensors"
PACKAGES = ["numpy", "cryptography", "rich", "matplotlib"]
JSONL_BYTES, SHARDS = 64 * MIB, 20
Get = Callable[[str], Path]


def provide(sources: Path, name: str) -> Path:
    folder = sources / name / "content"
    if not folder.exists():
        shutil.rmtree(partial := sources / name / "partial", ignore_errors=True)
        partial.mkdir(parents=True)
        MAKERS[name](partial, lambda other: provide(sources, other))
        partial.rename(folder)
    return folder


def files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())


def model(folder: Path, _: Get) -> None:
    from huggingface_hub import snapshot_download

    snapshot_download(MODEL, allow_patterns=["*.json", "*.txt", WEIGHTS], local_dir=folder)
    for extra in (".cache", "runs", "onnx"):
        shutil.rmtree(folder / extra, ignore_errors=True)


@contextmanager
def _edited(folder: Path, get: Get) -> Iterator[tuple[bytearray, np.ndarray]]:
    """The model's header and weights, which are written back."""
    shutil.copytree(get("model"), folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    data = (folder / WEIGHTS).read_bytes()
    start = 8 + int.from_bytes(data[:8], "little")
    header, weights = bytearray(data[8:start]), np.frombuffer(data, "<u2", offset=start).copy()
    yield header, weights
    (folder / WEIGHTS).write_bytes(len(header).to_bytes(8, "little") + header + weights.tobytes())


def longer_header(folder: Path, get: Get) -> None:
    with _edited(folder, get) as (header, _):
        header += b" " * 8


def q_and_v(header: bytes) -> Iterator[slice]:
    for name, tensor in json.loads(header).items():
        if name.endswith(("q_proj.weight", "v_proj.weight")):
            yield slice(*(offset // 2 for offset in tensor["data_offsets"]))


def new_tensors(folder: Path, get: Get) -> None:
    with _edited(folder, get) as (header, weights):
        for tensor in q_and_v(header):
            np.random.default_rng(tensor.start).shuffle(weights[tensor])


def moved(share: float) -> Callable[[Path, Get], None]:
    """Some weights go to the next number up or down. The header grows too."""

    def make(folder: Path, get: Get) -> None:
        with _edited(folder, get) as (header, weights):
            header += b" " * 8
            rng = np.random.default_rng(1)
            for part in np.array_split(weights, 64):
                chosen = rng.random(len(part)) < share
                part[chosen] += rng.choice(np.array([1, 0xFFFF], "<u2"), int(chosen.sum()))

    return make


def environment(folder: Path, _: Get) -> None:
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([folder / "bin" / "pip", "install", "-q", *PACKAGES], check=True)
    for link in [path for path in folder.rglob("*") if path.is_symlink()]:
        link.unlink()  # each system has its own way with those


def jsonl(folder: Path, get: Get) -> None:
    """A record for each paragraph of the environment's source code."""
    sources = (path for path in files(get("environment")) if path.suffix == ".py")
    with open(folder / "data.jsonl", "w") as file:
        for number, path in enumerate(sources):
            for text in path.read_text(errors="replace").split("\n\n"):
                if file.tell() < JSONL_BYTES:
                    print(json.dumps({"id": number, "file": path.name, "text": text}), file=file)


def line_deleted(folder: Path, get: Get) -> None:
    lines = (get("jsonl") / "data.jsonl").read_bytes().splitlines(keepends=True)
    del lines[len(lines) // 4]
    (folder / "data.jsonl").write_bytes(b"".join(lines))


def _docker(*arguments: object) -> str:
    return subprocess.check_output(["docker", *map(str, arguments)], text=True).strip()


def image(folder: Path, get: Get) -> None:
    """`docker save` of an image whose one layer is the environment."""
    with tempfile.NamedTemporaryFile(dir=folder) as layer:
        with tarfile.open(layer.name, "w") as tar:
            tar.add(get("environment"), "opt/environment")
        name = _docker("import", layer.name)
    _docker("save", "-o", folder / "image.tar", name)
    _docker("rmi", name)


def layer_added(folder: Path, get: Get) -> None:
    name = _docker("load", "-q", "-i", get("image") / "image.tar").split()[-1]
    container = _docker("create", "--network", "none", name, "none")
    with tempfile.NamedTemporaryFile() as file:
        file.write(random.Random(1).randbytes(2000))
        file.flush()
        _docker("cp", file.name, f"{container}:/settings")
    later = _docker("commit", container)
    _docker("rm", container)
    _docker("save", "-o", folder / "image.tar", later)
    _docker("rmi", later)


def random_bytes(folder: Path, _: Get) -> None:
    (folder / "random.bin").write_bytes(np.random.default_rng(1).bytes(256 * MIB))


def shards(folder: Path, _: Get) -> None:
    for number in range(SHARDS):
        data = random.Random(number).randbytes(1024 * MIB // SHARDS)
        (path := folder / f"shard-{number:02}.bin").write_bytes(data)
        # rsync knows a renamed file by its size and its time in seconds, so no two may share both.
        written = path.stat().st_mtime - 60 * (SHARDS - number)
        os.utime(path, (written, written))


def shard_replaced(folder: Path, get: Get) -> None:
    shutil.copytree(get("shards"), folder, dirs_exist_ok=True)
    (folder / "shard-13.bin").rename(folder / "shard-13-final.bin")
    (folder / "shard-07.bin").write_bytes(random.Random(99).randbytes(1024 * MIB // SHARDS))


MAKERS: dict[str, Callable[[Path, Get], None]] = {
    "model": model,
    "longer-header": longer_header,
    "new-tensors": new_tensors,
    "few-moved": moved(0.015),
    "all-moved": moved(1),
    "environment": environment,
    "jsonl": jsonl,
    "line-deleted": line_deleted,
    "image": image,
    "layer-added": layer_added,
    "random": random_bytes,
    "shards": shards,
    "shard-replaced": shard_replaced,
}

"""A web server and a hub on loopback, which misbehave in whichever way a test asks for."""

import hashlib
import json
import re
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, quote, unquote, urlsplit

LARGE = 1 << 20  # files from this size on are in the hub's other host


class Request(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *_):
        pass

    def do_GET(self):
        with self.server.lock:
            self.server.requests.append((self.path, dict(self.headers)))
            self.number = len(self.server.requests)
        with suppress(OSError):
            self.server.answer(self)

    def do_HEAD(self):
        self.do_GET()

    def reply(self, status, body=b"", headers=(), cut=None, rate=None):
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | dict(headers)).items():
            if value is not None:
                self.send_header(name, value)
        self.end_headers()
        self.close_connection = cut is not None or dict(headers).get("Content-Length", 0) is None
        body = body[:cut]
        for at in range(0, len(body), 1 << 16):
            self.wfile.write(part := body[at : at + (1 << 16)])
            with self.server.lock:
                self.server.sent += len(part)
            time.sleep(len(part) / rate if rate else 0)

    def send_range(self, data, headers=None, **options):
        headers = {"ETag": f'"{hash(data)}"'} if headers is None else headers
        match = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if not match:
            return self.reply(200, data, headers, **options)
        first, last = int(match[1]), min(int(match[2]), len(data) - 1)
        if first > last:
            return self.reply(416)
        span = {"Content-Range": f"bytes {first}-{last}/{len(data)}"}
        return self.reply(206, data[first : last + 1], headers | span, **options)


class Server(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, answer):
        super().__init__(("127.0.0.1", 0), Request)
        self.answer, self.requests, self.sent, self.lock = answer, [], 0, threading.Lock()
        self.url = f"http://127.0.0.1:{self.server_port}"

    def handle_error(self, *_):
        pass


@contextmanager
def serving(answer, tls=None):
    with Server(answer) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
            server.url = server.url.replace("http", "https")
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def commit_of(files):
    return hashlib.sha1(repr(sorted((k, hash(v)) for k, v in files.items())).encode()).hexdigest()


class Hub:
    """It has the model org/model. Listings come two files to a page, and links expire."""

    def __init__(self, web, files):
        self.commits, self.token, self.rate, self.lies = {}, None, None, {}
        self.link_uses, self._links = 3, {}
        self.push(files)
        self.server, self.storage = web(self._answer), web(self._answer_link)
        self.env = {"HF_ENDPOINT": self.server.url}

    def push(self, files):
        self.commit = commit_of(files)
        self.commits[self.commit] = files

    def _answer(self, request):
        url = urlsplit(request.path)
        pattern = r"/(?:api/models/)?org/model(?:/(revision|tree|resolve)/(\w+)/?(.*))?"
        if not (match := re.fullmatch(pattern, url.path)):
            return request.reply(401, headers={"X-Error-Code": "RepoNotFound"})
        commit = self.commit if match[2] in (None, "main") else match[2]
        if (files := self.commits.get(commit)) is None:
            return request.reply(404, headers={"X-Error-Code": "RevisionNotFound"})
        if match[1] == "tree":
            page = int(parse_qs(url.query).get("cursor", [0])[0])
            entries = [_entry(*each) for each in sorted(files.items())[page : page + 2]]
            link = f'<{self.server.url}{url.path}?cursor={page + 2}>; rel="next"'
            headers = {"Link": link if page + 2 < len(files) else None}
            return request.reply(200, json.dumps(entries).encode(), headers)
        if match[1] != "resolve":
            return request.reply(200, json.dumps({"id": "org/model", "sha": commit}).encode())
        if self.token and request.headers["Authorization"] != f"Bearer {self.token}":
            return request.reply(401, headers={"X-Error-Code": "GatedRepo"})
        data = self.lies.get(name := unquote(match[3]), files[name])
        if len(data) < LARGE:
            return request.send_range(data)
        path = f"/{quote(name)}?Signature=sesame{request.number}"
        self._links[path] = [data] * self.link_uses
        return request.reply(302, headers={"Location": self.storage.url + path})

    def _answer_link(self, request):
        with suppress(IndexError):
            return request.send_range(self._links[request.path].pop(), rate=self.rate)
        return request.reply(403)


def _entry(path, data):
    oid = hashlib.sha1(b"blob %d\0" % len(data) + data).hexdigest()
    lfs = {"oid": hashlib.sha256(data).hexdigest(), "size": len(data), "pointerSize": 130}
    entry = {"type": "file", "path": path, "size": len(data), "oid": oid}
    return entry | ({"lfs": lfs} if len(data) >= LARGE else {})

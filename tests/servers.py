"""A web server, an S3 server and a Dask cluster, all on loopback."""

import hashlib
import logging
import os
import re
import subprocess
import sys
import threading
from contextlib import contextmanager
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock
from urllib.parse import unquote

from distributed import Client

LOOPBACK = "127.0.0.1"
KEY, SECRET = "MADEUPKEYID", "made-up-secret-of-the-tests"
#: Were an endpoint ever left out, its requests would still go to a closed port of this machine.
OFFLINE = {
    "AWS_ENDPOINT_URL": f"http://{LOOPBACK}:9",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_DEFAULT_REGION": "us-east-1",
    "no_proxy": LOOPBACK,
}


@contextmanager
def offline():
    """Without the developer's own credentials and endpoints."""
    others = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    with mock.patch.dict(os.environ, others | OFFLINE, clear=True):
        yield


class Web(ThreadingHTTPServer):
    """Serves a folder. `fault(path, start)` may give a status, "drop", "short" or None."""

    def __init__(self, folder):
        super().__init__((LOOPBACK, 0), _Handler)
        self.folder, self.url = folder, f"http://{LOOPBACK}:{self.server_port}"
        self.sent, self.requests = 0, []
        self.fault, self.has_ranges, self.has_tags, self.query = lambda *_: None, True, True, None

    def handle_error(self, request, client_address):
        """Clients hang up on whole files that they did not want."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        web, (path, _, query) = self.server, self.path.partition("?")
        file = web.folder / unquote(path).lstrip("/")
        asked = web.has_ranges and re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        start = int(asked[1]) if asked else 0
        web.requests.append((path, dict(self.headers)))
        fault = 403 if web.query not in (None, query) else web.fault(path, start)
        if isinstance(fault, int) or not file.is_file():
            return self._head(fault if isinstance(fault, int) else 404, {"Content-Length": 0})
        status = file.stat()
        if asked and start >= status.st_size:
            return self._head(416, {"Content-Length": 0})
        with file.open("rb") as opened:
            opened.seek(start)
            body = opened.read(int(asked[2]) + 1 - start if asked else -1)
        body = body[: len(body) // 2] if fault == "short" else body
        headers = {"Content-Length": len(body)}
        if web.has_tags:
            tag = hashlib.md5(repr((status.st_mtime_ns, status.st_size)).encode()).hexdigest()
            headers |= {"ETag": f'"{tag}"', "Last-Modified": formatdate(status.st_mtime)}
        if asked:
            headers["Content-Range"] = f"bytes {start}-{start + len(body) - 1}/{status.st_size}"
        self._head(206 if asked else 200, headers)
        self.close_connection = fault == "drop"
        web.sent += len(body)
        self.wfile.write(body[: len(body) // 2] if fault == "drop" else body)

    def do_HEAD(self):
        """As for a URL that is signed for GET alone."""
        self._head(403, {"Content-Length": 0})

    def _head(self, status, headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def web_server(folder):
    with Web(folder) as web:
        threading.Thread(target=web.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield web
        finally:
            web.shutdown()


@contextmanager
def s3_server():
    """The ``storage_options`` of a server that has the bucket ``maps``."""
    from moto.s3.models import s3_backends
    from moto.server import ThreadedMotoServer

    s3_backends.reset()  # the buckets outlive their server
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer(LOOPBACK, 0, verbose=False)
    with offline():
        server.start()
        try:
            endpoint = f"http://{LOOPBACK}:{server.get_host_and_port()[1]}"
            options = {"key": KEY, "secret": SECRET, "endpoint_url": endpoint}
            bucket(options).mkdir("maps")
            yield options
        finally:
            server.stop()


def bucket(options):
    import s3fs

    return s3fs.S3FileSystem(**options, use_listings_cache=False)


def blind_to(folder):
    """Words before a command that give it an empty folder in this one's place; None if none do."""
    words = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    words += ['mount -t tmpfs none "$0" && exec "$@"', str(folder)]
    try:
        subprocess.run([*words, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return words


@contextmanager
def cluster(folder, before_workers=()):
    """A client that is not the default, and its two workers' processes."""
    record = folder / "scheduler.json"
    common = ["--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]

    def start(*arguments, before=()):
        command = [*before, sys.executable, "-m", "dask", *arguments, *common]
        return subprocess.Popen(command, stderr=subprocess.DEVNULL)

    with offline():
        processes = [start("scheduler", "--port", "0", "--scheduler-file", str(record))]
        try:
            with Client(scheduler_file=str(record), set_as_default=False, timeout=120) as client:
                worker = "worker", client.scheduler.address, "--nthreads", "1", "--no-nanny"
                processes += [start(*worker, before=before_workers) for _ in range(2)]
                client.wait_for_workers(2, timeout=120)
                yield client, processes[1:]
        finally:
            for process in processes:
                process.kill()
                process.wait()

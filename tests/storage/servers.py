"""Storage servers on loopback, with dummy credentials. Each is a context manager."""

import base64
import logging
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import parse_qs

import fsspec
import pytest

HOST = "127.0.0.1"
SFTP_PASSWORD = "dummy-password"


def require(found, what):
    if not found and os.environ.get("CWAS_REQUIRE_SERVERS"):
        pytest.fail(f"{what} is not installed")
    if not found:
        pytest.skip(f"{what} is not installed")


class WebHandler(SimpleHTTPRequestHandler):
    """Serves `server.folder`. Without `server.is_plain` it has listings and ranges. `server.failures` go first."""

    def __init__(self, request, address, server):
        super().__init__(request, address, server, directory=server.folder)

    def log_message(self, *arguments):
        pass

    def list_directory(self, path):
        return self.send_error(403) if self.server.is_plain else super().list_directory(path)

    def send_head(self):
        if self.server.failures:
            return self.send_error(self.server.failures.pop())
        return super().send_head()

    def do_GET(self):
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if self.server.is_plain or self.server.failures or not wanted:
            return super().do_GET()
        data = Path(self.translate_path(self.path)).read_bytes()[int(wanted[1]) : int(wanted[2]) + 1]
        self.send_response(206)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)


class WebServer(ThreadingHTTPServer):
    request_queue_size = 128


@contextmanager
def web(folder, is_plain):
    with WebServer((HOST, 0), WebHandler) as server:
        server.folder, server.is_plain, server.failures = folder, is_plain, []
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@contextmanager
def restricted_s3(rules):
    """Make moto act as a lesser S3, as long as `rules.conditional_put` or `rules.public_only` say so."""
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication
    from werkzeug.wrappers import Request, Response

    serve = DomainDispatcherApplication.__call__

    def error(status, code):
        return Response(f"<Error><Code>{code}</Code><Message>{code}</Message></Error>", status, mimetype="text/xml")

    def answer(application, environ):
        request = Request(environ)
        if not rules.conditional_put and request.method == "PUT" and "If-None-Match" in request.headers:
            request.get_data()
            return error(501, "NotImplemented")
        if rules.public_only and (
            request.method not in ("GET", "HEAD") or "list-type" in parse_qs(environ["QUERY_STRING"])
        ):
            request.get_data()
            return error(403, "AccessDenied")
        response = Response.from_app(lambda *arguments: serve(application, *arguments), environ)
        # Amazon does not tell those who may not list a bucket that a key is absent.
        return error(403, "AccessDenied") if rules.public_only and response.status_code == 404 else response

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(DomainDispatcherApplication, "__call__", lambda app, env, start: answer(app, env)(env, start))
        yield


@contextmanager
def _program(command, folder):
    """Run `command(port)` in `folder` until it listens, and yield the port."""
    with socket.create_server((HOST, 0)) as free:
        port = free.getsockname()[1]
    log = folder / "server.log"
    with log.open("wb") as output:
        process = subprocess.Popen(command(str(port)), cwd=folder, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + 120
        while True:
            with suppress(ConnectionRefusedError), socket.create_connection((HOST, port)):
                break
            assert process.poll() is None, log.read_text()
            assert time.monotonic() < deadline, log.read_text()
            time.sleep(0.05)
        yield port
    finally:
        process.kill()
        process.wait()


@contextmanager
def _configured(protocols, **options):
    """Give fsspec these options, as a user's configuration file would."""
    with pytest.MonkeyPatch.context() as patch:
        for protocol in protocols:
            patch.setitem(fsspec.config.conf, protocol, options)
        patch.setenv("no_proxy", HOST)
        yield


@contextmanager
def azure(folder):
    """Microsoft's Azurite, with the container `study`."""
    require(find_spec("adlfs"), "adlfs")
    require(program := shutil.which("azurite-blob"), "Azurite (npm install --global azurite)")
    logging.getLogger("azure").setLevel(logging.WARNING)
    key = base64.b64encode(b"dummy-key").decode()
    flags = ["--disableTelemetry", "--inMemoryPersistence", "--skipApiVersionCheck", "--silent"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AZURITE_ACCOUNTS", f"dummy:{key}")
        with _program(lambda port: [program, "--blobHost", HOST, "--blobPort", port, *flags], folder) as port:
            connection = f"AccountName=dummy;AccountKey={key};BlobEndpoint=http://{HOST}:{port}/dummy"
            with _configured(["abfs", "az"], connection_string=connection):
                fsspec.filesystem("az", connection_string=connection).mkdir("study")
                yield "az://study"


# gcsfs ends an upload with a bare line feed, and the emulator would take a file's last carriage return as part of it.
_GCS_EMULATOR = r"""
import re, socketserver, sys
from gcp_storage_emulator import server
decode = server._decode_raw_data
server._decode_raw_data = lambda data, request: decode(data and re.sub(rb"(\n--[\w=]+--)\Z", rb"\r\1", data), request)
socketserver.TCPServer.request_queue_size = 128
server.create_server(sys.argv[1], int(sys.argv[2]), in_memory=True, default_bucket="study").run()
"""


@contextmanager
def google(folder):
    """gcp-storage-emulator, with the bucket `study`."""
    require(find_spec("gcsfs") and find_spec("gcp_storage_emulator"), "gcsfs or gcp-storage-emulator")
    with (
        _program(lambda port: [sys.executable, "-c", _GCS_EMULATOR, HOST, port], folder) as port,
        _configured(["gs", "gcs"], token="anon", project="dummy", endpoint_url=f"http://{HOST}:{port}"),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("STORAGE_EMULATOR_HOST", f"http://{HOST}:{port}")
        patch.setenv("NO_GCE_CHECK", "true")
        # gcsfs would otherwise ask for the bucket's kind over gRPC, which the emulator does not speak.
        patch.setenv("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")
        assert fsspec.get_filesystem_class("gs").__name__ == "GCSFileSystem", "gcsfs was imported before this"
        yield "gs://study"


_SFTP_SERVER = """
import asyncio, sys
import asyncssh
host, port, password, root = sys.argv[1:]

class Login(asyncssh.SSHServer):
    def password_auth_supported(self):
        return True

    def validate_password(self, username, given):
        return given == password

async def serve():
    await asyncssh.listen(
        host, int(port), server_factory=Login, server_host_keys=[asyncssh.generate_private_key("ssh-ed25519")],
        sftp_factory=lambda channel: asyncssh.SFTPServer(channel, chroot=root), config=None, gss_host=None,
    )
    await asyncio.Event().wait()

asyncio.run(serve())
"""


@contextmanager
def sftp(folder):
    """AsyncSSH's server, whose root is `folder / "root"`."""
    require(find_spec("paramiko") and find_spec("asyncssh"), "paramiko or asyncssh")
    (root := folder / "root").mkdir()
    with (
        _program(lambda port: [sys.executable, "-c", _SFTP_SERVER, HOST, port, SFTP_PASSWORD, root], folder) as port,
        _configured(["sftp", "ssh"], allow_agent=False, look_for_keys=False),
    ):
        yield f"sftp://tester:{SFTP_PASSWORD}@{HOST}:{port}"

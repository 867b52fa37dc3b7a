"""moto's S3 server on loopback, behind a proxy that can fail as a real service does."""

import http.client
import logging
import os
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

KEY, SECRET = "dummy-key-4f1c", "dummy-secret-9b7e"
#: Keeps the AWS libraries from looking for credentials or endpoints anywhere else.
ISOLATION = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_DEFAULT_REGION": "us-east-1",
    "no_proxy": "127.0.0.1",
}
ERRORS = {500: "InternalError", 503: "ServiceUnavailable", 403: "AccessDenied", 400: "InvalidToken"}


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def _serve(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append((self.command, self.path))
        fault = self.server.fault(self.command, self.path)
        if fault in ERRORS:
            # Some services quote the request's credentials.
            text = f"<Error><Code>{ERRORS[fault]}</Code><Message>No, {KEY}</Message></Error>"
            return self._answer(fault, {"Content-Length": len(text)}, text.encode())
        upstream = http.client.HTTPConnection("127.0.0.1", self.server.upstream)
        headers = {name: value for name, value in self.headers.items() if name != "Expect"}
        upstream.request(self.command, self.path, body, headers)
        with upstream.getresponse() as response:
            content = response.read()
        upstream.close()
        if fault == "no listing" and (response.status == 404 or "list-type" in self.path):
            text = b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"
            return self._answer(403, {"Content-Length": len(text)}, text)
        self.close_connection = fault == "cut short"
        content = content[: len(content) // 2] if self.close_connection else content
        self.server.sent += len(content)
        self._answer(response.status, response.headers, content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = _serve

    def _answer(self, status, headers, content):
        self.send_response_only(status)
        for name, value in headers.items():
            if name != "Connection":
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else content)


class Bucket(ThreadingHTTPServer):
    """`fault(method, path)` gives a status to answer with, "cut short", "no listing" or None."""

    request_queue_size = 128

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream, self.endpoint = upstream, f"http://127.0.0.1:{self.server_port}"
        self.options = {
            "key": KEY,
            "secret": SECRET,
            "endpoint_url": self.endpoint,
            # botocore's own retries would hide ours.
            "config_kwargs": {"retries": {"total_max_attempts": 1}},
        }
        self.mend()

    def mend(self):
        self.requests, self.sent, self.fault = [], 0, lambda method, path: None


@contextmanager
def serving():
    """The bucket s3://study. Start any workers within the block, so that they are isolated too."""
    import s3fs
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in ISOLATION.items():
            patch.setenv(name, value)
        moto = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        moto.start()
        try:
            with Bucket(moto.get_host_and_port()[1]) as bucket:
                threading.Thread(target=bucket.serve_forever, daemon=True).start()
                try:
                    bucket.files = s3fs.S3FileSystem(use_listings_cache=False, **bucket.options)
                    bucket.files.makedirs("study", exist_ok=True)
                    yield bucket
                finally:
                    bucket.shutdown()
        finally:
            moto.stop()

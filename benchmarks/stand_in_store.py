"""An S3 server on loopback that counts its requests and can be told to fail. The tests use it too."""

import logging
import threading
from contextlib import contextmanager

import boto3
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

CREDENTIALS = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_EC2_METADATA_DISABLED": "true"}


class StandInStore:
    def __init__(self):
        self.app, self.requests, self.failing = DomainDispatcherApplication(create_backend_app), [], None
        #: The error code that goes with the status `failing`, and the bytes of all requests.
        self.code, self.received = None, 0

    def __call__(self, environment, start_response):
        self.requests.append((environment["REQUEST_METHOD"], environment["PATH_INFO"]))
        self.received += int(environment.get("CONTENT_LENGTH") or 0)
        if self.failing is None:
            return self.app(environment, start_response)
        environment["wsgi.input"].read(int(environment.get("CONTENT_LENGTH") or 0))
        body = f"<Error><Code>{self.code}</Code></Error>".encode() if self.code else b""
        start_response(f"{self.failing} No", [("Content-Length", str(len(body)))])
        return [body]

    def address(self, name):
        return f"s3://results/{name}?endpoint_override=127.0.0.1:{self.port}"


@contextmanager
def stand_in_store():
    """`CREDENTIALS` must be in the environment."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, store := StandInStore(), threaded=True)
    store.port = server.server_port
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        boto3.client("s3", "us-east-1", endpoint_url=f"http://127.0.0.1:{store.port}").create_bucket(Bucket="results")
        yield store
    finally:
        server.shutdown()

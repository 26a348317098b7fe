"""S3 and Google Cloud Storage emulated on loopback. Clients here and in child processes see only the emulator."""

import contextlib
import logging
import os
import sys
import threading
import uuid
from functools import partial
from http.server import ThreadingHTTPServer
from unittest import mock

import fsspec
import pytest

LOOPBACK = "127.0.0.1"
REGION = "eu-west-1"


@contextlib.contextmanager
def s3_endpoint(bucket=None):
    """Starts moto and yields the URL of an empty bucket. AWS_ENDPOINT_URL holds the server's address meanwhile."""
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer(LOOPBACK, 0, verbose=False)
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    bucket = bucket or _bucket_name()
    server.start()
    try:
        with _environment(
            "AWS_",
            AWS_ENDPOINT_URL=f"http://{LOOPBACK}:{server.get_host_and_port()[1]}",
            AWS_ACCESS_KEY_ID="testing",
            AWS_SECRET_ACCESS_KEY="testing",
            AWS_DEFAULT_REGION=REGION,
            AWS_EC2_METADATA_DISABLED="true",
            AWS_CONFIG_FILE=os.devnull,
            AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        ):
            system = fsspec.filesystem("s3")
            system.call_s3("create_bucket", Bucket=bucket, CreateBucketConfiguration={"LocationConstraint": REGION})
            try:
                yield f"s3://{bucket}"
            finally:
                # moto's buckets belong to the process, not to the server, so a name would stay taken.
                backends = sys.modules["moto.s3.models"].s3_backends
                for account in list(backends.values()):
                    for backend in list(account.values()):
                        backend.buckets.pop(bucket, None)
                backends.bucket_accounts.pop(bucket, None)
    finally:
        server.stop()


@contextlib.contextmanager
def gcs_endpoint():
    """Starts gcp-storage-emulator and yields the URL of an empty bucket."""
    emulator = pytest.importorskip("gcp_storage_emulator.server")
    logging.getLogger("gcp_storage_emulator").setLevel(logging.CRITICAL)
    handler = partial(emulator.RequestHandler, emulator.Storage(use_memory_fs=True))
    with serving(handler) as root:
        address = root.removeprefix("http://")
        variables = {
            "STORAGE_EMULATOR_HOST": root,
            "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",  # Read when gcsfs is imported.
            "FSSPEC_GCS_TOKEN": "anon",
            "NO_GCE_CHECK": "true",
            "GCE_METADATA_HOST": address,
            "GCE_METADATA_IP": address,
        }
        with _environment("GOOGLE_", **variables), mock.patch.dict(fsspec.config.conf, gcs={"token": "anon"}):
            pytest.importorskip("gcsfs")
            bucket = _bucket_name()
            fsspec.filesystem("gs").mkdir(bucket)
            yield f"gs://{bucket}"


@contextlib.contextmanager
def serving(handler):
    """Runs an HTTP handler on a free loopback port, and yields the root URL."""
    with ThreadingHTTPServer((LOOPBACK, 0), handler) as server:
        thread = threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True)
        thread.start()
        try:
            yield f"http://{LOOPBACK}:{server.server_port}"
        finally:
            server.shutdown()
            thread.join()


def _bucket_name():
    return f"fleet-{uuid.uuid4().hex[:12]}"


@contextlib.contextmanager
def _environment(dropped_prefix, **variables):
    """Sets variables, and hides the developer's own of that cloud."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(dropped_prefix)]:
            patch.delenv(name)
        for name, value in (variables | {"no_proxy": LOOPBACK, "NO_PROXY": LOOPBACK}).items():
            patch.setenv(name, value)
        _forget_clients()
        try:
            yield
        finally:
            _forget_clients()


def _forget_clients():
    """fsspec keeps clients, and a client keeps the endpoint that it first saw."""
    for module, name in (("s3fs", "S3FileSystem"), ("gcsfs", "GCSFileSystem")):
        if module in sys.modules:
            getattr(sys.modules[module], name).clear_instance_cache()

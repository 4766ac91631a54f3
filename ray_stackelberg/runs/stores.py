"""Object stores behind four calls of one request each. S3 is reached by boto3, and any other by pyarrow."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from ..errors import InputError, nearest

_OPTIONS = ("endpoint_override", "scheme", "region", "allow_bucket_creation", "allow_bucket_deletion")
#: A timeout, a conflict with another write, and too many requests. Any status from 500 up passes too.
_PASSING_STATUSES = (408, 409, 429)
#: Stores give these with the status 400 or 403, though the same request may work later.
_PASSING_CODES = re.compile("Throttl|SlowDown|TooManyRequests|LimitExceeded|RequestTimeout|PriorRequest|BadDigest")
#: What trying again cannot mend: a server that speaks no TLS, and a certificate that is not trusted.
_NO_TLS, _UNTRUSTED = re.compile("WRONG_VERSION_NUMBER|record layer failure"), "CERTIFICATE_VERIFY_FAILED"
#: How pyarrow's message names Google's answers of 401, 403 and 400.
_GOOGLE_REFUSALS = re.compile("UNAUTHENTICATED|PERMISSION_DENIED|INVALID_ARGUMENT")
GOOGLE_RETRY_SECONDS = 1


class Unavailable(Exception):
    """The store did not answer, or asked for patience. The same request may work later."""


class Refused(Exception):
    """The store answered no. The message holds the fix."""


class Store(ABC):
    """Keys are whole paths, with the bucket."""

    @abstractmethod
    def get(self, key: str) -> bytes | None: ...

    @abstractmethod
    def put(self, key: str, content: bytes) -> None: ...

    @abstractmethod
    def delete(self, key: str) -> None: ...

    @abstractmethod
    def keys(self, folder: str, recursive: bool) -> list[str]:
        """Those of all files beneath, or else of the files and folders directly in it."""


class S3Store(Store):
    def __init__(self, address: str) -> None:
        import boto3
        from botocore.config import Config

        parts = urlsplit(address)
        options = dict(parse_qsl(parts.query))
        for name in options.keys() - set(_OPTIONS):
            raise InputError(f"'{name}' is no option of an s3:// address. {nearest(name, _OPTIONS)}")
        endpoint = options.get("endpoint_override")
        if endpoint and "://" not in endpoint:
            # Nothing leaves the machine on loopback, where a store seldom has a certificate.
            usual = "http" if urlsplit(f"//{endpoint}").hostname in ("localhost", "127.0.0.1", "::1") else "https"
            endpoint = f"{options.get('scheme', usual)}://{endpoint}"
        config = Config(
            connect_timeout=5,
            read_timeout=30,
            retries={"total_max_attempts": 1},
            s3={"addressing_style": "path" if endpoint else "auto"},
            # Many compatible stores refuse the checksums that Amazon's own clients add unasked.
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        self.may_create = options.get("allow_bucket_creation") == "true"
        self.client = boto3.Session().client(
            "s3",
            options.get("region"),
            endpoint_url=endpoint,
            aws_access_key_id=parts.username and unquote(parts.username),
            aws_secret_access_key=parts.password and unquote(parts.password),
            config=config,
        )

    @contextmanager
    def _asking(self, may_be_absent: bool = False) -> Iterator[None]:
        from botocore import exceptions
        from urllib3.exceptions import HTTPError

        try:
            yield
        except exceptions.ClientError as error:
            status, code = error.response["ResponseMetadata"]["HTTPStatusCode"], error.response["Error"].get("Code")
            if status == 404 and may_be_absent and code != "NoSuchBucket":
                return
            if status >= 500 or status in _PASSING_STATUSES or _PASSING_CODES.search(code or ""):
                raise Unavailable(f"it answered {status}") from error
            fix = "Create the bucket first." if code == "NoSuchBucket" else "Check the credentials and their rights."
            raise Refused(f"it answered {status} ({code}). {fix}") from error
        except (
            exceptions.ConnectionError,
            exceptions.HTTPClientError,
            exceptions.IncompleteReadError,
            HTTPError,
        ) as error:
            if _NO_TLS.search(str(error)):
                raise Refused(f"{error}. If the store speaks plain HTTP, add &scheme=http to its address.") from error
            if _UNTRUSTED in str(error):
                raise Refused(f"{error}. Set AWS_CA_BUNDLE to a file with the store's certificate.") from error
            raise Unavailable(str(error)) from error
        except exceptions.BotoCoreError as error:
            raise Refused(f"{error}. Check the address and the credentials.") from error

    def _place(self, key: str, name: str = "Key") -> dict[str, str]:
        bucket, _, rest = key.partition("/")
        return {"Bucket": bucket, name: rest}

    def _absent(self) -> Any:
        errors = self.client.exceptions
        return suppress(errors.NoSuchKey, *[errors.NoSuchBucket] * self.may_create)

    def get(self, key: str) -> bytes | None:
        with self._asking(), self._absent():
            return self.client.get_object(**self._place(key))["Body"].read()
        return None

    def put(self, key: str, content: bytes) -> None:
        with self._asking():
            with self._absent():
                self.client.put_object(**self._place(key), Body=content)
                return
            self.client.create_bucket(Bucket=self._place(key)["Bucket"])
            self.client.put_object(**self._place(key), Body=content)

    def delete(self, key: str) -> None:
        with self._asking(may_be_absent=True):  # Amazon's store says yes to deleting nothing, and Google's 404.
            self.client.delete_object(**self._place(key))

    def keys(self, folder: str, recursive: bool) -> list[str]:
        place, found = self._place(f"{folder}/", "Prefix"), []
        with self._asking(), self._absent():
            for page in self.client.get_paginator("list_objects_v2").paginate(
                **place, **{} if recursive else {"Delimiter": "/"}
            ):
                found += [each["Key"] for each in page.get("Contents", []) if not each["Key"].endswith("/")]
                found += [each["Prefix"].rstrip("/") for each in page.get("CommonPrefixes", [])]
        return [f"{place['Bucket']}/{key}" for key in found]


class ArrowStore(Store):
    def __init__(self, filesystem: Any) -> None:
        self.filesystem = filesystem

    @contextmanager
    def _asking(self, may_be_absent: bool = True) -> Iterator[None]:
        from pyarrow import ArrowException

        try:
            yield
        except FileNotFoundError as error:
            if not may_be_absent:
                raise Refused(f"{error}. Create the bucket first.") from error
        except (OSError, ArrowException) as error:
            if isinstance(error, PermissionError | ValueError) or _GOOGLE_REFUSALS.search(str(error)):
                raise Refused(f"{error}. Check the address, the credentials and their rights.") from error
            raise Unavailable(str(error)) from error

    def get(self, key: str) -> bytes | None:
        with self._asking(), self.filesystem.open_input_stream(key) as stream:
            return stream.read()
        return None

    def put(self, key: str, content: bytes) -> None:
        with self._asking(may_be_absent=False), self.filesystem.open_output_stream(key) as stream:
            stream.write(content)

    def delete(self, key: str) -> None:
        with self._asking():
            self.filesystem.delete_file(key)

    def keys(self, folder: str, recursive: bool) -> list[str]:
        from pyarrow.fs import FileSelector

        found = []
        with self._asking():
            found = self.filesystem.get_file_info(FileSelector(folder, allow_not_found=True, recursive=recursive))
        return [info.path for info in found if info.is_file or not recursive]


def store_at(address: str) -> tuple[Store, str]:
    """The store, and the address's key in it."""
    try:
        if (parts := urlsplit(address)).scheme == "s3":
            return S3Store(address), unquote(parts.netloc.rpartition("@")[2] + parts.path)
        from pyarrow.fs import FileSystem

        # Google's client would retry each request for 15 minutes by itself. Our own patience decides that.
        if parts.scheme in ("gs", "gcs") and "retry_limit_seconds" not in parts.query:
            address += f"{'&' if parts.query else '?'}retry_limit_seconds={GOOGLE_RETRY_SECONDS}"
        filesystem, path = FileSystem.from_uri(address)
        return ArrowStore(filesystem), path
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"'{address}' cannot be opened: {error}. Use a path, or s3://BUCKET/PREFIX.") from None

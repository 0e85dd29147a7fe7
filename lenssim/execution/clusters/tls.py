"""The keys that close a cluster to other users. Workers and their nannies preload this module."""

import datetime
import functools
import ssl
from collections.abc import Callable
from typing import Any, NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from distributed import Security

_ROLES = ("client", "scheduler", "worker")
# A node whose clock is behind refuses a certificate that is valid only from now.
_CLOCK_ERROR, _LIFETIME = datetime.timedelta(days=1), datetime.timedelta(days=365)


class Credentials(NamedTuple):
    """A private key and its self-signed certificate, each as PEM text or as the path of a file that holds it."""

    key: str
    certificate: str

    @classmethod
    def new(cls) -> "Credentials":
        key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
        now = datetime.datetime.now(datetime.UTC)
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "lenssim")])
        certificate = x509.CertificateBuilder(
            issuer_name=name,
            subject_name=name,
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - _CLOCK_ERROR,
            not_valid_after=now + _LIFETIME,
        ).sign(key, hashes.SHA256())
        pem = serialization.Encoding.PEM
        private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        return cls(private.decode(), certificate.public_bytes(pem).decode())

    def settings(self) -> dict[str, object]:
        """Dask's configuration for a cluster whose members must all hold this key."""
        settings = {"distributed.comm.require-encryption": True, "distributed.comm.tls.ca-file": self.certificate}
        for role in _ROLES:
            settings[f"distributed.comm.tls.{role}.key"] = self.key
            settings[f"distributed.comm.tls.{role}.cert"] = self.certificate
        return settings

    def security(self) -> Security:
        """Dask's `Security` for a cluster whose members must all hold this key."""
        keys = {f"tls_{role}_key": self.key for role in _ROLES}
        certificates = {f"tls_{role}_cert": self.certificate for role in _ROLES}
        return Security(require_encryption=True, tls_ca_file=self.certificate, **keys, **certificates)


@functools.cache
def tolerate_abrupt_closes() -> None:
    """Make Dask's TLS contexts in this process accept a peer that hangs up without notice, as Dask's own peers do.

    OpenSSL 3.5 and later otherwise leave that error in the thread's queue, where it breaks the next sound connection.
    Dask's messages carry their length, so one that is cut off is still noticed.
    """

    def tolerant(method: Callable[[Security, str], dict[str, Any]]) -> Callable[[Security, str], dict[str, Any]]:
        def arguments(security: Security, role: str) -> dict[str, Any]:
            result = method(security, role)
            _make_tolerant(result["ssl_context"])
            return result

        return arguments

    for name in ("get_connection_args", "get_listen_args"):
        setattr(Security, name, tolerant(getattr(Security, name)))


def dask_setup(server: Any) -> None:
    """Dask calls this in a worker or nanny, which has made its contexts already."""
    tolerate_abrupt_closes()
    _make_tolerant(server.connection_args["ssl_context"])
    for listener in server.listeners:
        _make_tolerant(listener.server_args.get("ssl_options"))


def _make_tolerant(context: ssl.SSLContext | None) -> None:
    if context:
        context.options |= getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)  # OpenSSL 1.1 neither has nor needs it

"""Who may connect to the simulated DCS."""

import hmac
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding


@dataclass(frozen=True)
class Security:
    """Basic256Sha256 for trusted clients only, who log in with a password or with a trusted certificate."""

    certificate: Path
    private_key: Path
    trusted: Path  # a folder of certificates, DER or PEM, read at each login
    passwords: Mapping[str, str] = field(default_factory=dict, repr=False)

    def trusts(self, der: bytes | None) -> bool:
        return any(der == _der(path) for path in self.trusted.glob("*")) if der else False

    def admits(self, username: str | None, password: str | None, certificate: bytes | None) -> bool:
        if username is None:
            return self.trusts(certificate)
        expected = self.passwords.get(username)
        return expected is not None and hmac.compare_digest(expected.encode(), (password or "").encode())

    async def install(self, server: Any) -> None:
        await server.load_certificate(self.certificate)
        await server.load_private_key(self.private_key)
        names = server.iserver.certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
        await server.set_application_uri(names.value.get_values_for_type(x509.UniformResourceIdentifier)[0])
        server.set_security_policy(
            [ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt, ua.SecurityPolicyType.Basic256Sha256_Sign]
        )
        server.set_identity_tokens([ua.UserNameIdentityToken, ua.X509IdentityToken])


@dataclass(frozen=True)
class Logins:
    """asyncua's user manager. Its default one makes anybody called `admin` an administrator."""

    security: Security | None

    def get_user(self, iserver: Any, username: str | None, password: str | None, certificate: bytes | None) -> Any:
        if self.security and not self.security.admits(username, password, certificate):
            return None
        return User(UserRole.User, username)


def _der(path: Path) -> bytes | None:
    try:
        data = path.read_bytes()
        load = x509.load_pem_x509_certificate if b"-----BEGIN" in data else x509.load_der_x509_certificate
        return load(data).public_bytes(Encoding.DER)
    except (OSError, ValueError):
        return None

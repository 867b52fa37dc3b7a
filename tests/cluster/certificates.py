"""A throwaway certificate authority."""

import datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM


def write_certificates(folder):
    """ca.crt, and tls.crt with tls.key, which that authority has signed."""
    folder.mkdir(parents=True, exist_ok=True)
    keys = {name: ec.generate_private_key(ec.SECP256R1()) for name in ("ca", "tls")}
    names = {name: x509.Name.from_rfc4514_string(f"CN={name}") for name in keys}
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    for name, key in keys.items():
        builder = x509.CertificateBuilder(
            names["ca"],
            names[name],
            key.public_key(),
            x509.random_serial_number(),
            now - day,
            now + day,
        )
        is_authority = name == "ca"
        builder = builder.add_extension(x509.BasicConstraints(is_authority, None), critical=True)
        # From Python 3.13, verification is strict and wants these three.
        identifier = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
        builder = builder.add_extension(identifier, critical=False)
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(keys["ca"].public_key())
        builder = builder.add_extension(signer, critical=False)
        usage = x509.KeyUsage(True, *[False] * 4, is_authority, *[False] * 3)
        certificate = builder.add_extension(usage, critical=True).sign(keys["ca"], hashes.SHA256())
        (folder / f"{name}.crt").write_bytes(certificate.public_bytes(PEM))
    plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    (folder / "tls.key").write_bytes(keys["tls"].private_bytes(PEM, *plain))
    return folder

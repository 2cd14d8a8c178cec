"""Prints two key sets, and tokens that PyJWT has signed with their keys, as one JSON object."""

import base64
import hashlib
import hmac
import json
import time

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from jwt.algorithms import ECAlgorithm, OKPAlgorithm, RSAAlgorithm

NOW = int(time.time())
ABSENT = object()
KEYS = {
    "rsa": (rsa.generate_private_key(65537, 2048), RSAAlgorithm, {}),
    "only-ps256": (rsa.generate_private_key(65537, 2048), RSAAlgorithm, {"alg": "PS256"}),
    "short": (rsa.generate_private_key(65537, 1024), RSAAlgorithm, {}),
    "p256": (ec.generate_private_key(ec.SECP256R1()), ECAlgorithm, {}),
    "p384": (ec.generate_private_key(ec.SECP384R1()), ECAlgorithm, {}),
    "encrypts": (ec.generate_private_key(ec.SECP256R1()), ECAlgorithm, {"use": "enc"}),
    "ed": (ed25519.Ed25519PrivateKey.generate(), OKPAlgorithm, {}),
    "next": (ed25519.Ed25519PrivateKey.generate(), OKPAlgorithm, {}),
}


def jwk(kid):
    key, kind, members = KEYS[kid]
    return {**json.loads(kind.to_jwk(key.public_key())), "kid": kid, **members}


def claims(**changes):
    usual = {"iss": "https://login.test/", "aud": "api", "sub": "user-1", "org": "acme"}
    merged = {**usual, "exp": NOW + 86400, **changes}
    return {name: value for name, value in merged.items() if value is not ABSENT}


def sign(key="ed", alg="EdDSA", header=None, **changes):
    headers = {"kid": key, **(header or {})}
    return jwt.encode(claims(**changes), KEYS[key][0], alg, headers=headers)


def base64url(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def signed_with_public_key_as_secret():
    """PyJWT refuses to make this one."""
    parts = [{"alg": "HS256", "kid": "rsa"}, claims()]
    text = ".".join(base64url(json.dumps(part).encode()) for part in parts)
    secret = KEYS["rsa"][0].public_key().public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    return f"{text}.{base64url(hmac.digest(secret, text.encode(), hashlib.sha256))}"


def with_other_payload():
    header, _, signature = sign().split(".")
    return f"{header}.{sign(org='bolt').split('.')[1]}.{signature}"


VALID = {
    **{alg: sign("rsa", alg) for alg in ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"]},
    "ES256": sign("p256", "ES256"),
    "ES384": sign("p384", "ES384"),
    "EdDSA": sign(),
    "the algorithm that its key names": sign("only-ps256", "PS256"),
    "no kid": jwt.encode(claims(), KEYS["p256"][0], "ES256"),
    "an access token's type": sign(header={"typ": "at+jwt"}),
    "several audiences": sign(aud=["other", "api"]),
    "a fraction in exp": sign(exp=NOW + 86400.5),
    "nbf now": sign(nbf=NOW),
}
INVALID = {
    "alg none": jwt.encode(claims(), None, "none"),
    "HMAC with the public key": signed_with_public_key_as_secret(),
    "another payload": with_other_payload(),
    "no signature": sign().rsplit(".", 1)[0] + ".",
    "another key's kid": sign("next", header={"kid": "ed"}),
    "its own key in the header": sign("next", header={"kid": "ed", "jwk": jwk("next")}),
    "expired, and signed by another key": sign("next", header={"kid": "ed"}, exp=NOW - 1),
    "another algorithm than its key names": sign("only-ps256", "RS256"),
    "a short RSA key": sign("short", "RS256"),
    "a key for encryption": sign("encrypts", "ES256"),
    "a critical extension": sign(header={"crit": ["exp"]}),
    "a logout token": sign(header={"typ": "logout+jwt"}),
    "another issuer": sign(iss="https://login.test"),
    "no issuer": sign(iss=ABSENT),
    "another audience": sign(aud="ap"),
    "no audience": sign(aud=ABSENT),
    "no exp": sign(exp=ABSENT),
    "exp as text": sign(exp=str(NOW + 86400)),
    "nbf tomorrow": sign(nbf=NOW + 86400),
    "no subject": sign(sub=ABSENT),
    "a line break in the subject": sign(sub="a\r\nX-Headgate-Plan: pro"),
    "no account": sign(org=ABSENT),
    **{f"the account {org!r:.20}": sign(org=org) for org in [7, ["acme"], {}, "", " acme", "*", "a\0", "a" * 129]},
    "an unknown plan": sign(tier="gold"),
    "a list of plans": sign(tier=["pro"]),
    "scopes that are not text": sign(scope=[1]),
}
OTHERS = {
    "usual": sign(),
    "expired": sign(exp=NOW - 1),
    "pro": sign(tier="pro", scope="read write", sub="user-2", team={"id": "blue"}),
    "same team": sign(org="bolt", sub="user-3", scope=["read"], team={"id": "blue"}),
    "next key": sign("next"),
}
print(json.dumps({
    "keys": {"keys": [jwk(kid) for kid in KEYS if kid != "next"]},
    "next keys": {"keys": [jwk("next")]},
    "valid": VALID,
    "invalid": INVALID,
    "unknown kids": [sign(header={"kid": f"unknown-{number}"}) for number in range(100)],
    **OTHERS,
}))

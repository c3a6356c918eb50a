"""The server's side of one SCRAM login (RFC 5802)."""

import hashlib
import hmac
import secrets
from base64 import b64decode, b64encode

_ITERATIONS = 4096


class ScramLogin:
    MECHANISM = "SCRAM-SHA-512"

    def __init__(self, password):
        self._salt, self._exchange = secrets.token_bytes(16), None
        self._salted = hashlib.pbkdf2_hmac("sha512", password.encode(), self._salt, _ITERATIONS)
        self.is_accepted = self.is_refused = False

    def answer(self, message):
        """The challenge to the client's first message, and our signature to its proof."""
        if self._exchange is None:
            first = message.removeprefix(b"n,,")
            nonce = first.partition(b",r=")[2] + secrets.token_hex(8).encode()
            challenge = b"r=%b,s=%b,i=%d" % (nonce, b64encode(self._salt), _ITERATIONS)
            self._exchange = first + b"," + challenge
            return challenge
        final, _, proof = message.partition(b",p=")
        exchange, client_key = self._exchange + b"," + final, _sign(self._salted, b"Client Key")
        signature = _sign(hashlib.sha512(client_key).digest(), exchange)
        self.is_accepted = b64decode(proof) == bytes(a ^ b for a, b in zip(client_key, signature, strict=True))
        self.is_refused = not self.is_accepted
        return b"v=" + b64encode(_sign(_sign(self._salted, b"Server Key"), exchange))


def _sign(key, message):
    return hmac.digest(key, message, "sha512")

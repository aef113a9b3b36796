"""RFC 3161 timestamps: asking an authority to sign a file's hash with the time, and checking its token offline."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from cryptography import x509
from rfc3161_client import (
    HashAlgorithm,
    PKIStatus,
    TimestampRequestBuilder,
    TimeStampResponse,
    VerifierBuilder,
    decode_timestamp_response,
)

from ..compat import require_sound_timestamp_checks
from ..errors import EditMarkError
from ..io.display import one_line
from ..io.files import PathLike
from ..io.text import decode_text, read_bytes
from ..suspects.servers.transport import Server, parse_url

_MAX_ROOTS_BYTES = 4 << 20
_PATH_TO_CERTIFICATES = (0, 1, 1, 0, 3)  # TimeStampResp, its token, that one's content, SignedData, its certificates.
_HASHES = {
    "2.16.840.1.101.3.4.2.1": hashlib.sha256,
    "2.16.840.1.101.3.4.2.2": hashlib.sha384,
    "2.16.840.1.101.3.4.2.3": hashlib.sha512,
}

Roots = Sequence[x509.Certificate]


@dataclass(frozen=True)
class Timestamp:
    time: str  # UTC, in ISO 8601.
    authority: str  # As its certificate names it.
    trusted: bool  # Whether its signature leads to a root that the checker gave. If not, anyone could have made it.


def read_roots(path: PathLike | None) -> Roots:
    """Read the root certificates that a checker trusts, in PEM or DER. Without a path, there are none."""
    if path is None:
        return []
    data = read_bytes(path, "root certificate", _MAX_ROOTS_BYTES)
    with suppress(ValueError, x509.InvalidVersion):
        return [x509.load_der_x509_certificate(data)]
    with suppress(ValueError, x509.InvalidVersion):
        lines = (line.strip() for line in decode_text(data).splitlines())
        return x509.load_pem_x509_certificates("\n".join(filter(None, lines)).encode())
    raise EditMarkError(f"{path} holds no certificate. Give the timestamp authority's root, in PEM or DER.")


@contextmanager
def _failing_as(text: str) -> Iterator[None]:
    """Raise whatever the library does with a hostile token as an `EditMarkError` with this text."""
    try:
        yield
    except (EditMarkError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # A panic in its Rust code is no `Exception`.
        raise EditMarkError(text) from None


def _elements(data: bytes, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Yield where each DER element in a span starts, where its content does, and where it ends."""
    while start < stop:
        size = data[start + 1]
        content = start + 2 + (size & 0x7F if size & 0x80 else 0)
        end = content + (int.from_bytes(data[start + 2 : content], "big") if size & 0x80 else size)
        yield start, content, end
        start = end


def _decode(token: bytes) -> TimeStampResponse:
    """Parse a response, with its certificates sorted.

    The library refuses them in any other order, and OpenSSL doesn't sort them. No signature covers their order.
    """
    with suppress(IndexError):
        span = (0, len(token))
        for index in _PATH_TO_CERTIFICATES:
            span = [*_elements(token, *span)][index][1:]
        certificates = sorted(token[start:end] for start, _, end in _elements(token, *span))
        token = token[: span[0]] + b"".join(certificates) + token[span[1] :]
    return decode_timestamp_response(token)


def _is_for(response: TimeStampResponse, document: bytes) -> bool:
    imprint = response.tst_info.message_imprint
    return _HASHES[imprint.hash_algorithm.dotted_string](document).digest() == imprint.message


def is_token_for(token: bytes, document: bytes) -> bool:
    """Say whether a token holds a document's hash. Its signature isn't checked."""
    with suppress(EditMarkError), _failing_as(""):
        return _is_for(_decode(token), document)
    return False


def check_token(token: bytes, document: bytes, roots: Roots) -> Timestamp:
    """Return when a token dates a document. Raise if it is damaged, is for another, or isn't signed under `roots`.

    Without roots, it is held against any root that it carries itself. That finds damage, and no forgery.
    """
    with _failing_as("The timestamp token is damaged, or isn't RFC 3161's. Get the file again."):
        response = _decode(token)
        is_for_it = _is_for(response, document)
        time = response.tst_info.gen_time.strftime("%Y-%m-%dT%H:%M:%SZ")
        (signer,) = response.signed_data.signer_infos
        carried = [x509.load_der_x509_certificate(one) for one in response.signed_data.certificates]
        # Only one may match. Otherwise one could be checked as an authority's, while another had signed.
        (own,) = {one for one in carried if (one.issuer, one.serial_number) == (signer.issuer, signer.serial_number)}
        authority = own.subject.rfc4514_string()
        own_roots = [one for one in carried if one.issuer == one.subject]
    if not is_for_it:
        raise EditMarkError(
            "The timestamp token dates another file than this editmark.json, so one of them was changed or replaced. "
            "Get both again, as they were registered."
        )
    failure = "The timestamp token's signature doesn't hold, so it is damaged. Get the file again."
    if roots:
        require_sound_timestamp_checks()
        failure = (
            "The timestamp token isn't validly signed by an authority under the root that you gave. "
            "It is forged or damaged, or that is another authority's root. Check the root, and get the token again."
        )
    if anchors := [*roots] or own_roots:
        with _failing_as(failure):
            VerifierBuilder(roots=anchors).build().verify_message(response, document)
    return Timestamp(time, authority, trusted=bool(roots))


def require_authority(url: str) -> None:
    try:
        parse_url(url)
    except EditMarkError:
        raise EditMarkError("`timestamp` must be an RFC 3161 authority's URL, with http:// or https://.") from None


def request_token(document: bytes, url: str, roots: Roots) -> bytes:
    """Have an authority date a document, and return its checked response. It sees only a hash and a random number."""
    request = TimestampRequestBuilder(document, HashAlgorithm.SHA256).build()
    try:
        reply = Server().send(parse_url(url), request.as_bytes(), {"Content-Type": "application/timestamp-query"})
        if reply.status != 200:
            raise EditMarkError(f"It answered with HTTP {reply.status}. Check its URL.")
        with _failing_as("Its answer is no RFC 3161 response. Check its URL."):
            response = _decode(reply.data)
            if response.status != PKIStatus.GRANTED:
                reason = one_line("; ".join(response.status_string or ["it gave no reason"])[:200].rstrip("."))
                raise EditMarkError(f"It refused: {reason}. Try another.")
            if response.tst_info.nonce != request.nonce or not _is_for(response, document):
                raise EditMarkError("Its token answers another request. Try again, or try another authority.")
        check_token(reply.data, document, roots)
    except EditMarkError as error:
        cause = str(error).replace("If it is only slow, raise `timeout`.", "Try again.")
        raise EditMarkError(f"The timestamp authority gave no usable token. {cause}") from None
    return reply.data

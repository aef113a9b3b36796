import time

import pytest
from huggingface_hub import HfApi

from editmark_hf import EditMarkError, push_to_hub, scan, verify_from_hub
from editmark_hf.checkpoints.hub import deadline
from editmark_hf.publishing import commitment


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(deadline, "TIMEOUT", 1.0)


def trickle(head, chunk=b" ", times=200):
    def respond(request):
        request.connection.wfile.write(head)
        for _ in range(times):
            request.connection.wfile.write(chunk)
            time.sleep(0.05)
        raise OSError  # Which ends the request.

    return respond


FAULTS = {
    "silent": trickle(b"", b""),
    "trickles its headers": trickle(b"HTTP/1.1 200 OK\r\nX: "),
    "trickles its body": trickle(b"HTTP/1.1 200 OK\r\nContent-Length: 999999\r\n\r\n"),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("where", ["/api/", "/resolve/"])
def test_a_slow_hub_is_an_error(hub, marked, fault, where):
    hub.host("org/m", marked.folder)
    hub.fault = lambda request: where in request.path and request.method == "GET" and FAULTS[fault](request)
    with pytest.raises(EditMarkError, match="timed out"):
        verify_from_hub("org/m", marked.key, evidence=["replies" if "body" in fault else "weights"])


def test_every_other_call_has_the_limit_too(hub, marked):
    hub.fault = FAULTS["silent"]
    for call in (
        lambda: commitment.read("org/m"),
        lambda: scan(None, marked.key, author="org"),
        lambda: push_to_hub(marked.model, marked.tokenizer, "org/m", marked.key),
    ):
        with pytest.raises(EditMarkError, match="timed out"):
            call()


def test_a_scan_stops_asking_a_silent_hub(hub, key):
    hub.fault = FAULTS["silent"]
    assert len(scan([f"org/m{number}" for number in range(50)], key).unread) == 50
    assert len(hub.requests) <= 8


@pytest.mark.parametrize(("page", "cause"), [([], "20 empty pages"), ([{"id": "org/again"}], "1,000 pages")])
def test_pages_without_end(hub, key, page, cause):
    hub.fault = lambda request: (200, page, {"Link": f'<{hub.url}/api/models?cursor=1>; rel="next"'})
    with pytest.raises(EditMarkError, match=cause):
        scan(None, key, author="org")


def test_a_long_download_that_keeps_coming_and_other_callers_are_left_alone(hub):
    hub.create("org/m")
    hub.fault = trickle(
        b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 150002\r\n\r\n[]", b" " * 5000, times=30
    )
    assert deadline.within_limits(lambda: list(HfApi().list_models())) == []
    hub.fault = lambda request: time.sleep(2.2)
    assert HfApi().model_info("org/m").id == "org/m"

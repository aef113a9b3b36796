"""Reading the Hub's API as plain JSON, for searches that may run to many pages.

The client's own paging starts again after a failure, waits for any time that a server names, sends the token to
whichever host the next page is on, and parses every stranger's card.
"""

from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import urlencode, urljoin

from huggingface_hub import constants
from huggingface_hub.utils import get_session, hf_raise_for_status

from ..source import Source
from .calls import call_with_retries, headers_for, note_rate_limit

Record = dict[str, Any]


def _url(path: str, query: Mapping[str, object]) -> str:
    given = urlencode({name: value for name, value in query.items() if value}, doseq=True)
    return f"{constants.ENDPOINT}/api/{path}" + (f"?{given}" if given else "")


def _get(source: Source, url: str) -> Any:
    response = get_session().get(url, headers=headers_for(url, source.token), follow_redirects=True)
    hf_raise_for_status(response)
    note_rate_limit(source.gate, response.headers)
    return response


def get_record(source: Source, path: str, **query: object) -> Record:
    """Return the JSON object at a path of the API. `source` gives the token and the rate limit's gate."""
    record = call_with_retries(source.gate, lambda: _get(source, _url(path, query))).json()
    if not isinstance(record, dict):
        raise ValueError("its answer is no JSON object")
    return record


def read_pages(source: Source, path: str, take: Callable[[list[Record]], object], **query: object) -> None:
    """Give `take` the records of each page, until it returns something true. Each record has an `id`.

    After a rate limit or a passing failure, it goes on from the page that failed.
    """
    url: str | None = _url(path, query)

    def read_on() -> None:
        nonlocal url
        while url:
            response = _get(source, url)
            page = response.json()
            if not isinstance(page, list) or not all(isinstance(one, dict) and type(one["id"]) is str for one in page):
                raise ValueError("its answer is no list of records")
            following = None if take(page) else response.links.get("next", {}).get("url")
            url = following and urljoin(url, following)

    call_with_retries(source.gate, read_on)

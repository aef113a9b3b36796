"""Turning the Hub client's errors into ours."""

from collections.abc import Iterator
from contextlib import contextmanager

from huggingface_hub.errors import (
    GatedRepoError,
    HfHubHTTPError,
    HFValidationError,
    RepositoryNotFoundError,
    RevisionNotFoundError,
)

from ..compat import hub_httpx
from ..errors import EditMarkError, brief


@contextmanager
def hub_errors(repo_id: str, job: str) -> Iterator[None]:
    try:
        yield
    except HFValidationError:
        raise EditMarkError(f"{repo_id} is neither a folder nor a repo id like 'acme/model'. Check the name.") from None
    except RevisionNotFoundError:
        raise EditMarkError(f"{repo_id} has no such revision. Check `revision`.") from None
    except GatedRepoError:  # A kind of the next.
        raise EditMarkError(
            f"{repo_id} is gated. Ask for access on its page, and log in with `hf auth login` or give `token`."
        ) from None
    except RepositoryNotFoundError:
        raise EditMarkError(
            f"{repo_id} is not a folder, nor a repo that you can see. Check the name, or log in with `hf auth login`."
        ) from None
    except (hub_httpx.HTTPError, OSError, RuntimeError, ValueError, KeyError) as error:
        denied = isinstance(error, HfHubHTTPError) and error.response.status_code in (401, 403)
        remedy = "Check your token's rights" if denied else "Check the name and the connection, and run it again"
        raise EditMarkError(f"Cannot {job} {repo_id}: {brief(error)}. {remedy}.") from error

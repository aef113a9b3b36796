"""A stand-in for the Hub that speaks enough of its protocol for the real client."""

import base64
import hashlib
import json
import re
import secrets
import time
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timezone
from urllib.parse import parse_qs, unquote, urlencode

import huggingface_hub
from huggingface_hub import constants

from tests.support.loopback import serve

TOKEN = "hf_" + "standin" * 5
_ID = r"([\w.-]+/[\w.-]+)"


@dataclass
class Repo:
    private: bool = False
    commits: dict = field(default_factory=dict)  # id -> (parent, files)
    refs: dict = field(default_factory=dict)
    tags: tuple = ()
    gated: bool = False  # And the user has no access.
    disabled: bool = False
    downloads: int = 0
    described: dict = field(default_factory=dict)  # What the listing says under `config`, `safetensors` and `gguf`.
    modified: float = 0.0

    def commit(self, files, ref="main", parent=None):
        self.modified = time.time()
        sha = secrets.token_hex(20)
        self.commits[sha] = (parent or self.refs.get(ref), files)
        self.refs[ref] = sha
        return sha

    def files(self, revision="main"):
        return self.commits[self.refs.get(revision, revision)][1]


def _missing(code):
    return 404, {"error": code}, {"X-Error-Code": code}


def _blob_id(data):
    return hashlib.sha1(b"blob %d\0%s" % (len(data), data)).hexdigest()


def _is_large(path):
    return path.endswith((".safetensors", ".gguf", ".bin"))


def _parameters(repo):
    return (repo.described.get("safetensors") or repo.described.get("gguf") or {}).get("total", -1)


_LISTED_FIELDS = {"sha", "downloads", "disabled", "gated", "tags", "lastModified", "config", "safetensors", "gguf"}


class Hub:
    """With `storage`, it redirects large files to signed addresses. With `allowances`, it limits the rate of calls."""

    def __init__(self):
        self.repos, self.blobs, self.sent = {}, {}, []
        self.fault = lambda request: None
        self.gives_sizes = True
        self.page_size = 2  # The real one's is 1,000.
        self.calls = Counter()  # By bucket: "api" or "resolvers".
        self.allowances = {}  # The calls that each bucket allows in five minutes of `clock`.
        self.clock = time.monotonic
        self.egress_spent = False
        self.signed = {}  # By signature: a file, and any range that it is bound to. Clearing it expires them all.
        self.storage_fault = lambda request: None
        self._storage_url = None
        self._spent = Counter()
        self._digests = {}

    def create(self, name, files=None, private=False):
        self.repos[name] = repo = Repo(private)
        repo.commit({".gitattributes": b""} | (files or {}))
        return repo

    def host(self, name, folder, prefix=""):
        return self.create(
            name,
            {
                prefix + path.relative_to(folder).as_posix(): path.read_bytes()
                for path in folder.rglob("*")
                if path.is_file()
            },
        )

    def requests_for(self, repo):
        """Count the requests about one repo. The client also makes some of its own, once in each process."""
        return sum(f"/{repo}" in request.path for request in self.requests)

    @contextmanager
    def serving(self, monkeypatch, home):
        with serve(self.respond) as server:
            self.url, self.requests = server.url, server.requests
            for name, value in {
                "HF_ENDPOINT": self.url,
                "HF_HOME": home,
                "HF_TOKEN": TOKEN,
                "HF_HUB_DISABLE_XET": 1,
            }.items():
                monkeypatch.setenv(name, str(value))
            # The client read its environment when it was imported.
            monkeypatch.setattr(constants, "ENDPOINT", self.url)
            monkeypatch.setattr(
                constants, "HUGGINGFACE_CO_URL_TEMPLATE", self.url + "/{repo_id}/resolve/{revision}/{filename}"
            )
            monkeypatch.setattr(constants, "HF_HUB_CACHE", str(home / "hub"))
            monkeypatch.setattr(constants, "HF_HUB_DISABLE_XET", True)
            monkeypatch.setattr(huggingface_hub.hf_api.api, "endpoint", self.url)
            # Transformers keeps its first client. That must neither outlive this server nor lead to another.
            monkeypatch.setattr("transformers.utils.hub._hf_api", None, raising=False)
            yield self

    @contextmanager
    def storage(self):
        """Serve large files from a second server, as the Hub's CDN does."""

        def respond(request):
            if fault := self.storage_fault(request):
                return fault
            data, bound_to = self.signed.get(request.target.partition("?Signature=")[2], (None, None))
            if data is None or bound_to not in (None, request.headers.get("Range")):
                return 403, b"<Error><Code>AccessDenied</Code><Message>Request has expired</Message></Error>"
            return self._file(request, data, {})

        with serve(respond) as server:
            self._storage_url = server.url
            yield server
        self._storage_url = None

    def _sha256(self, data):
        """Many repos share one `bytes`, which is kept here so that its id stays its own."""
        if id(data) not in self._digests:
            self._digests[id(data)] = data, hashlib.sha256(data).hexdigest()
        return self._digests[id(data)][1]

    def respond(self, request):
        if fault := self.fault(request):
            return fault
        bucket = "resolvers" if "/resolve/" in request.path else "api"
        self.calls[bucket] += 1
        if bucket not in self.allowances:
            return self._route(request)
        window, passed = divmod(self.clock(), 300)
        self._spent[bucket, window] += 1
        left = self.allowances[bucket] - self._spent[bucket, window]
        status, body, *headers = self._route(request) if left >= 0 else (429, {"error": "Too many requests"})
        limits = {
            "RateLimit": f'"{bucket}";r={max(left, 0)};t={int(300 - passed) + 1}',
            "RateLimit-Policy": f'"fixed window";"{bucket}";q={self.allowances[bucket]};w=300',
        }
        return status, body, limits | dict(*headers)

    def _route(self, request):
        path = request.path
        if path == "/api/validate-yaml":
            return 200, {"errors": [], "warnings": []}
        if path == "/api/models":
            return self._search(request)
        if path == "/api/repos/create":
            asked = request.json
            name = f"{asked.get('organization') or 'me'}/{asked['name']}"
            known = name in self.repos
            if not known:
                self.create(name, private=bool(asked.get("private") or asked.get("visibility") == "private"))
            return 409 if known else 200, {"url": f"{self.url}/{name}"}
        if refs := re.fullmatch(rf"/api/models/{_ID}/refs", path):
            return self._refs(request, self.repos[refs[1]])
        if path.startswith("/lfs/"):
            self.blobs[hashlib.sha256(request.body).hexdigest()] = request.body
            return 200, b""
        if path.endswith(".git/info/lfs/objects/batch"):
            upload = [
                o | {"actions": {"upload": {"href": f"{self.url}/lfs/{o['oid']}"}}} for o in request.json["objects"]
            ]
            return 200, {"transfer": "basic", "objects": upload}
        match = re.fullmatch(rf"(?:/api/models)?/{_ID}(?:/(\w+)/([^/]+)/?(.*))?", path)
        if not match or match[1] not in self.repos:
            return _missing("RepoNotFound")
        name, action, revision = match[1], match[2] or "revision", unquote(match[3] or "main")
        repo = self.repos[name]
        if repo.disabled and action != "revision":
            return 403, {}, {"X-Error-Message": "Access to this resource is disabled."}
        if repo.gated and action in ("resolve", "commits"):
            return 403, {}, {"X-Error-Code": "GatedRepo"}
        if action == "branch":
            repo.refs.setdefault(revision, repo.refs["main"])
            return 200, {}
        sha = repo.refs.get(revision) or repo.refs.get(f"refs/tags/{revision}", revision)
        if sha not in repo.commits:
            return _missing("RevisionNotFound")
        return getattr(self, f"_{action}")(
            request, name, sha, revision if action == "commit" else unquote(match[4] or "")
        )

    def _refs(self, request, repo):
        kinds = {"branches": "refs/heads/", "tags": "refs/tags/", "converts": "refs/convert/"}
        if "include_prs=1" in request.target:
            kinds["pullRequests"] = "refs/pr/"
        refs = {name if name.startswith("refs/") else f"refs/heads/{name}": sha for name, sha in repo.refs.items()}
        return 200, {
            kind: [
                {"name": ref.removeprefix(start), "ref": ref, "targetCommit": sha}
                for ref, sha in refs.items()
                if ref.startswith(start)
            ]
            for kind, start in kinds.items()
        }

    def _record(self, name):
        repo = self.repos[name]
        modified = datetime.fromtimestamp(repo.modified, timezone.utc).strftime("%Y-%m-%dT%H:%M:%S.000Z")
        state = {"gated": "manual" if repo.gated else False, "disabled": repo.disabled, "downloads": repo.downloads}
        return (
            {"id": name, "sha": repo.refs["main"], "tags": repo.tags, "lastModified": modified} | state | repo.described
        )

    def _sibling(self, path, data, masked):
        if not _is_large(path):
            return {"size": len(data), "blobId": _blob_id(data)}
        digest = "*" * 64 if masked else self._sha256(data)
        return {"size": len(data), "lfs": {"size": len(data), "sha256": digest, "pointerSize": 134}}

    def _revision(self, request, name, sha, _):
        repo = self.repos[name]
        sized = "blobs=" in request.target and self.gives_sizes
        files = repo.files(sha).items()
        siblings = [
            {"rfilename": path} | (self._sibling(path, data, repo.gated) if sized else {}) for path, data in files
        ]
        return 200, self._record(name) | {"sha": sha, "private": repo.private, "siblings": siblings}

    def _tree(self, request, name, sha, under):
        files = {path: data for path, data in self.repos[name].files(sha).items() if path.startswith(under)}
        entries = [{"type": "file", "path": p, "size": len(data), "oid": _blob_id(data)} for p, data in files.items()]
        return (200, entries) if entries else _missing("EntryNotFound")

    def _commits(self, request, name, sha, _):
        log = []
        while sha:
            log.append({"id": sha, "authors": [], "date": "2026-01-01T00:00:00.000Z", "title": "", "message": ""})
            sha = self.repos[name].commits[sha][0]
        return 200, log

    def _resolve(self, request, name, sha, path):
        data = self.repos[name].files(sha).get(path)
        if data is None:
            return 404, b"", {"X-Error-Code": "EntryNotFound", "X-Repo-Commit": sha}
        if self.egress_spent and _is_large(path):
            return 402, {}, {"X-Error-Code": "EgressLimitReached"}
        if not (self._storage_url and _is_large(path)):
            whole = "Range" not in request.headers
            return self._file(request, data, {"X-Repo-Commit": sha, "ETag": f'"{self._sha256(data)}"'} if whole else {})
        self.signed[signature := secrets.token_hex(8)] = data, request.headers.get("Range")
        linked = {"X-Repo-Commit": sha, "X-Linked-Etag": f'"{self._sha256(data)}"', "X-Linked-Size": len(data)}
        return 302, b"", linked | {"Location": f"{self._storage_url}/{name}/{path}?Signature={signature}"}

    def _file(self, request, data, headers):
        if asked := re.fullmatch(r"bytes=(\d+)-(\d+)", request.headers.get("Range", "")):
            first, part = int(asked[1]), data[int(asked[1]) : int(asked[2]) + 1]
            self.sent.append(len(part))
            return 206 if part else 416, part, {"Content-Range": f"bytes {first}-{first + len(part) - 1}/{len(data)}"}
        self.sent.append(len(data) * (request.method == "GET"))
        return 200, data, headers

    def _search(self, request):
        query = parse_qs(request.target.partition("?")[2])
        asked = {name: values[0] for name, values in query.items()}
        if not _LISTED_FIELDS.issuperset(query.get("expand", ())):  # Such as the number of a model's children.
            return 400, {"error": "Invalid option"}
        sizes = re.fullmatch(r"min:([\d.]+)B,max:([\d.]+)B", asked.get("num_parameters", ""))
        found = [
            name
            for name, repo in self.repos.items()
            if "filter" not in asked or asked["filter"] in repo.tags
            if name.startswith(asked.get("author", "")) and asked.get("search", "") in name
            if not sizes or float(sizes[1]) <= _parameters(repo) / 1e9 <= float(sizes[2])
        ]
        order = "modified" if asked.get("sort") == "lastModified" else "downloads"
        found.sort(key=lambda name: -getattr(self.repos[name], order))
        first = int(asked.get("cursor", 0))
        last = first + self.page_size
        records = map(self._record, found[first:last])
        page = [{name: one[name] for name in ["id", *query.get("expand", ())] if name in one} for one in records]
        more = {"Link": f'<{self.url}/api/models?{urlencode(query | {"cursor": last}, doseq=True)}>; rel="next"'}
        return 200, page, more if found[last:] else {}

    def _preupload(self, request, name, sha, _):
        held, answer = self.repos[name].files(sha), []
        for path in (entry["path"] for entry in request.json["files"]):
            large = path.endswith(".safetensors")
            oid = path in held and (hashlib.sha256(held[path]).hexdigest() if large else _blob_id(held[path]))
            answer.append(
                {"path": path, "uploadMode": "lfs" if large else "regular", "shouldIgnore": False, "oid": oid or None}
            )
        return 200, {"files": answer}

    def _commit(self, request, name, sha, branch):
        repo = self.repos[name]
        files = dict(repo.files(sha))
        for line in map(json.loads, request.body.splitlines()):
            kind, value = line["key"], line["value"]
            if kind == "header" and value.get("parentCommit", sha) != sha:
                return 412, {"error": "The branch was updated since you opened this page."}
            if kind == "file":
                files[value["path"]] = base64.b64decode(value["content"])
            elif kind == "lfsFile":
                files[value["path"]] = self.blobs[value["oid"]]
            elif kind == "deletedFile":
                del files[value["path"]]
        pull = "create_pr=1" in request.target
        made = repo.commit(files, "refs/pr/1" if pull else branch, sha)
        page = f"{self.url}/{name}"
        return 200, {
            "commitOid": made,
            "commitUrl": f"{page}/commit/{made}",
            "pullRequestUrl": f"{page}/discussions/1" if pull else None,
        }


def everything_sent(hub):
    """Every byte, with the commit's files decoded too."""
    commits = [line for r in hub.requests if "/commit/" in r.path for line in map(json.loads, r.body.splitlines())]
    return b"".join([r.raw for r in hub.requests] + [base64.b64decode(c["value"].get("content", "")) for c in commits])

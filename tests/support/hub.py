"""A stand-in for the Hub that speaks enough of its protocol for the real client."""

import base64
import hashlib
import json
import re
import secrets
from contextlib import contextmanager
from dataclasses import dataclass, field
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

    def commit(self, files, ref="main", parent=None):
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


class Hub:
    def __init__(self):
        self.repos, self.blobs, self.sent = {}, {}, []
        self.fault = lambda request: None
        self.gives_sizes = True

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

    def respond(self, request):
        if fault := self.fault(request):
            return fault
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
        if action == "branch":
            repo.refs.setdefault(revision, repo.refs["main"])
            return 200, {}
        sha = repo.refs.get(revision, revision)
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

    def _revision(self, request, name, sha, _):
        sized = "blobs=" in request.target and self.gives_sizes
        files = self.repos[name].files(sha)
        siblings = [{"rfilename": path} | ({"size": len(data)} if sized else {}) for path, data in files.items()]
        return 200, {"id": name, "sha": sha, "private": self.repos[name].private, "siblings": siblings}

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
        if asked := re.fullmatch(r"bytes=(\d+)-(\d+)", request.headers.get("Range", "")):
            first, part = int(asked[1]), data[int(asked[1]) : int(asked[2]) + 1]
            self.sent.append(len(part))
            return 206 if part else 416, part, {"Content-Range": f"bytes {first}-{first + len(part) - 1}/{len(data)}"}
        self.sent.append(len(data) * (request.method == "GET"))
        return 200, data, {"X-Repo-Commit": sha, "ETag": f'"{_blob_id(data)}"'}

    def _search(self, request):
        """Two to a page."""
        asked = {name: values[0] for name, values in parse_qs(request.target.partition("?")[2]).items()}
        found = [
            {"id": name}
            for name, repo in self.repos.items()
            if name.startswith(asked.get("author", "")) and asked.get("search", "") in name
            if "filter" not in asked or asked["filter"] in repo.tags
        ]
        first = int(asked.get("cursor", 0))
        more = {"Link": f'<{self.url}/api/models?{urlencode(asked | {"cursor": first + 2})}>; rel="next"'}
        return 200, found[first : first + 2], more if found[first + 2 :] else {}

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

"""The part of the Hub's API that `huggingface_hub` uses to publish and fetch a model, with Git LFS for the weights."""

import base64
import hashlib
import json
import re
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import yaml

USER = "anna"
WRITE_TOKEN, READ_TOKEN = "hf_" + "w" * 34, "hf_" + "r" * 34
LICENCES = ("apache-2.0", "mit", "cc-by-4.0")
REPO = r"(?P<name>[\w.-]+/[\w.-]+?)"


class Refusal(Exception):
    """A status, a message, and perhaps the code by which the client picks its exception."""


@dataclass
class Repo:
    private: bool = False
    commits: dict = field(default_factory=lambda: {"0" * 40: {}})
    branches: dict = field(default_factory=lambda: {"main": "0" * 40})

    def commit_at(self, revision):
        commit = self.branches.get(revision or "main", revision)
        if commit not in self.commits:
            raise Refusal(404, f"Invalid rev id: {revision}", "RevisionNotFound")
        return commit

    def files(self, revision="main"):
        return self.commits[self.commit_at(revision)]


class Hub(ThreadingHTTPServer):
    """`failing` names the handlers that are out of order."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repos, self.blobs, self.handled, self.failing = {}, {}, [], set()


def is_large(path):
    return path.endswith(".safetensors")


def oid_of(path, content):
    if is_large(path):
        return hashlib.sha256(content).hexdigest()
    return hashlib.sha1(b"blob %d\0" % len(content) + content).hexdigest()


ROUTES = [
    ("POST", "/api/repos/create", "create"),
    ("POST", "/api/validate-yaml", "validate"),
    ("GET", f"/api/models/{REPO}/auth-check/write", "may_write"),
    ("POST", f"/api/models/{REPO}/branch/(?P<revision>[^/]+)", "branch"),
    ("POST", f"/api/models/{REPO}/preupload/(?P<revision>[^/]+)", "preupload"),
    ("POST", f"/api/models/{REPO}/commit/(?P<revision>[^/]+)", "commit"),
    ("GET", f"/api/models/{REPO}/tree/(?P<revision>[^/]+)(/(?P<path>.+))?", "tree"),
    ("GET", f"/api/models/{REPO}(/revision/(?P<revision>[^/]+))?", "info"),
    ("POST", rf"/{REPO}\.git/info/lfs/objects/batch", "batch"),
    ("PUT", r"/lfs/(?P<oid>\w+)", "store"),
    ("GET", f"/{REPO}/resolve/(?P<revision>[^/]+)/(?P<path>.+)", "resolve"),
]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.token = self.headers.get("Authorization", "").removeprefix("Bearer ")
        self.status, self.extra = 200, {}
        try:
            answer = self.route()
        except Refusal as refusal:
            self.status, message, *code = refusal.args
            self.extra, answer = {"X-Error-Message": message, "X-Error-Code": "".join(code)}, {"error": message}
        content = answer if isinstance(answer, bytes) else json.dumps(answer).encode()
        self.send_response(self.status)
        for name, value in {"Content-Length": len(content), **self.extra}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    do_HEAD = do_POST = do_PUT = do_GET

    def log_message(self, *arguments):
        pass

    def route(self):
        for method, pattern, name in ROUTES:
            if method == self.command.replace("HEAD", "GET") and (
                found := re.fullmatch(pattern, self.path.split("?")[0])
            ):
                self.server.handled.append(name)
                if name in self.server.failing:
                    raise Refusal(507, "Out of order")
                return getattr(self, name)(**{key: unquote(part) for key, part in found.groupdict().items() if part})
        raise Refusal(404, "No such route")

    def readable(self, name):
        repo = self.server.repos.get(name)
        if repo is None or (repo.private and self.token not in (WRITE_TOKEN, READ_TOKEN)):
            raise Refusal(404, "Repository not found", "RepoNotFound")
        return repo

    def may_write(self, name):
        if self.token not in (WRITE_TOKEN, READ_TOKEN):
            raise Refusal(401, "Invalid credentials in Authorization header")
        if self.token != WRITE_TOKEN or not name.startswith(f"{USER}/"):
            raise Refusal(403, f"You don't have the rights to write to {name}")
        return {}

    def writable(self, name):
        self.may_write(name)
        return self.readable(name)

    def create(self):
        asked = json.loads(self.body)
        name = f"{asked['organization'] or USER}/{asked['name']}"
        self.may_write(name)
        self.status = 409 if name in self.server.repos else 200
        self.server.repos.setdefault(name, Repo(private=asked.get("visibility") == "private"))
        return {"url": f"{self.server.url}/{name}"}

    def validate(self):
        header = re.match(r"---\n(.*?)\n---\n", json.loads(self.body)["content"], re.DOTALL)
        if header and yaml.safe_load(header[1]).get("license", "mit") not in LICENCES:
            self.status = 400
            return {"errors": [{"message": f'"license" must be one of {LICENCES}'}]}
        return {"errors": [], "warnings": []}

    def branch(self, name, revision):
        repo = self.writable(name)
        if revision in repo.branches:
            raise Refusal(409, "Reference already exists")
        repo.branches[revision] = repo.branches["main"]
        return {}

    def preupload(self, name, revision):
        present = self.writable(name).files(revision)
        files = [
            {"path": path, "uploadMode": "lfs" if is_large(path) else "regular", "shouldIgnore": False}
            | ({"oid": oid_of(path, present[path])} if path in present else {})
            for path in (file["path"] for file in json.loads(self.body)["files"])
        ]
        return {"files": files}

    def batch(self, name):
        self.writable(name)
        objects = json.loads(self.body)["objects"]
        for blob in objects:
            if blob["oid"] not in self.server.blobs:
                blob["actions"] = {"upload": {"href": f"{self.server.url}/lfs/{blob['oid']}"}}
        return {"transfer": "basic", "objects": objects}

    def store(self, oid):
        if hashlib.sha256(self.body).hexdigest() != oid:
            raise Refusal(400, "The content does not match its hash")
        self.server.blobs[oid] = self.body
        return {}

    def commit(self, name, revision):
        repo = self.writable(name)
        files = dict(repo.files(revision))
        for line in map(json.loads, self.body.splitlines()):
            kind, value = line["key"], line["value"]
            if kind == "file":
                files[value["path"]] = base64.b64decode(value["content"])
            elif kind == "lfsFile":
                files[value["path"]] = self.server.blobs[value["oid"]]
            elif kind == "deletedFile":
                del files[value["path"]]
        commit = hashlib.sha1(repo.commit_at(revision).encode() + self.body).hexdigest()
        repo.commits[commit], repo.branches[revision] = files, commit
        return {"commitOid": commit, "commitUrl": f"{self.server.url}/{name}/commit/{commit}"}

    def tree(self, name, revision, path=None):
        files = self.readable(name).files(revision)
        if path:
            raise Refusal(404, f"{path} does not exist", "EntryNotFound")
        return [{"type": "file", "path": at, "size": len(data), "oid": oid_of(at, data)} for at, data in files.items()]

    def info(self, name, revision=None):
        repo = self.readable(name)
        siblings = [{"rfilename": path} for path in repo.files(revision)]
        return {"id": name, "sha": repo.commit_at(revision), "private": repo.private, "siblings": siblings}

    def resolve(self, name, revision, path):
        repo = self.readable(name)
        if path not in (files := repo.files(revision)):
            raise Refusal(404, "Entry not found", "EntryNotFound")
        self.extra = {"X-Repo-Commit": repo.commit_at(revision), "ETag": f'"{oid_of(path, files[path])}"'}
        return files[path]

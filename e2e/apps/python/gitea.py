"""Gitea as a whole, with its cache, its sessions, its queues and its locks in one Redis."""

import socket
import subprocess
from pathlib import Path
from tempfile import mkdtemp

import httpx

from checks import PATIENCE_SECONDS, QUEUE_DATABASE, Check, eventually, expect, url

PROGRAM = str(Path("gitea/gitea").resolve())
USER, PASSWORD = "tester", "only-for-this-test"
SETTINGS = """
I_AM_BEING_UNSAFE_RUNNING_AS_ROOT = true
[server]
HTTP_ADDR = 127.0.0.1
HTTP_PORT = {port}
DISABLE_SSH = true
OFFLINE_MODE = true
[database]
DB_TYPE = sqlite3
[security]
INSTALL_LOCK = true
[log]
LEVEL = error
[cron.update_checker]
ENABLED = false
[cache]
ADAPTER = redis
HOST = {url}
[session]
PROVIDER = redis
PROVIDER_CONFIG = {url}
[queue]
TYPE = redis
CONN_STR = {url}
[global_lock]
SERVICE_TYPE = redis
SERVICE_CONN_STR = {url}
"""


def whole() -> Check:
    folder = Path(mkdtemp(dir="scratch")).resolve()
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (folder / "app.ini").write_text(SETTINGS.format(port=port, url=url(QUEUE_DATABASE)))
    gitea = [PROGRAM, f"--work-path={folder}", f"--config={folder}/app.ini"]
    account = [f"--username={USER}", f"--password={PASSWORD}", "--email=tester@example.com", "--admin"]
    for step in (["migrate"], ["admin", "user", "create", *account]):
        subprocess.run([*gitea, *step], check=True, stdout=subprocess.DEVNULL)
    subprocess.Popen(["setpriv", "--pdeathsig=KILL", *gitea, "web"], stdin=subprocess.DEVNULL, stdout=2)
    browser = httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=PATIENCE_SECONDS, trust_env=False)

    def health() -> object:
        try:
            return browser.get("/api/healthz").json()["status"]
        except httpx.TransportError as error:
            return error

    def post(path: str, body: dict[str, object]) -> None:
        expect(path, browser.post(f"/api/v1{path}", json=body, auth=(USER, PASSWORD)).status_code, 201)

    eventually("its health", health, "pass")
    browser.post("/user/login", data={"user_name": USER, "password": PASSWORD})
    post("/user/repos", {"name": "project"})

    def check(name: str) -> None:
        expect("its health", health(), "pass")
        expect("the session from the start", browser.get("/user/settings").status_code, 200)
        # An issue is found once the indexer has taken it from its queue.
        post(f"/repos/{USER}/project/issues", {"title": name})
        search = f"/api/v1/repos/issues/search?q={name}"
        eventually("a search", lambda: [issue["title"] for issue in browser.get(search).json()].count(name), 1)

    return check

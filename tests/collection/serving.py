"""`hwrjax serve` as a user starts it, and requests to that server alone."""

import json
import subprocess
import sys
from http.client import HTTPConnection
from urllib.parse import urlsplit


class Server:
    def __init__(self, folder, *options):
        self.folder, self._options = folder, options
        self.start()

    def start(self):
        command = [sys.executable, "-m", "hwrjax", "serve", self.folder, "--no-browser"]
        self._process = subprocess.Popen(
            [*command, *self._options], stdout=subprocess.PIPE, text=True
        )
        self.address = self._process.stdout.readline().strip()

    def kill(self):
        self._process.kill()
        self._process.communicate()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def ask(self, path, body=None, **headers):
        """The status and the content. A path that starts with a slash has no key."""
        address = urlsplit(self.address)
        connection = HTTPConnection(address.netloc, timeout=60)
        path = path if path.startswith("/") else address.path + path
        connection.request("GET" if body is None else "POST", path, body, headers)
        with connection.getresponse() as response:
            answer = response.status, response.read()
        connection.close()
        return answer

    def json(self, path, fields=None):
        status, content = self.ask(path, None if fields is None else json.dumps(fields))
        assert status == 200, content
        return json.loads(content)

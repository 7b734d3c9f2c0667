"""Downloads through Hugging Face's own client, from a stand-in for the hub on the loopback."""

import hashlib
import http.server
import threading

import pytest
from huggingface_hub import constants

import dvn_tf as dvn
from dvn_tf.pretrained import hub

REFUSALS = {
    "gated": (403, "GatedRepo", "is gated"),
    "absent": (404, "RepoNotFound", "no such repository"),
    "pickles": (404, "EntryNotFound", "has no model.safetensors"),
}


@pytest.fixture
def served(tmp_path, monkeypatch):
    files = {}

    class Hub(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            name = self.path.split("/")[2]
            status, code, _ = REFUSALS.get(name, (200, "", ""))
            content = files.get(name, b"")
            self.send_response(status)
            self.send_header("Content-Length", len(content))
            for header in ("ETag", "X-Repo-Commit") if status == 200 else ():
                self.send_header(header, hashlib.sha1(content).hexdigest())
            if code:
                self.send_header("X-Error-Code", code)
            self.end_headers()
            return content

        def do_GET(self):
            self.wfile.write(self.do_HEAD())

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        template = address + "/{repo_id}/resolve/{revision}/{filename}"
        monkeypatch.setattr(constants, "ENDPOINT", address)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        yield files
        server.shutdown()


@pytest.mark.parametrize("name", REFUSALS)
def test_a_refusal_keeps_its_cause(served, name):
    with pytest.raises(dvn.DvnError, match=REFUSALS[name][2]):
        hub.download(f"someone/{name}", "model.safetensors")


def test_weights_that_are_not_pinned_follow_their_repository(served, monkeypatch):
    for content in (b"first", b"second"):
        served["model"] = content
        assert hub.download("someone/model", "model.safetensors").read_bytes() == content
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert hub.download("someone/model", "model.safetensors").read_bytes() == b"second"

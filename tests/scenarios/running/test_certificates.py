"""Ports and certificates: several of each, and renewed without a restart."""

import re
import shutil
import socket
import ssl
import subprocess
from datetime import UTC, datetime
from pathlib import Path

import pytest
import trustme

from coopcache.config import ClusterSettings
from coopcache.process.trust import Trust
from testbed.ports import free_ports
from tests.support.certificates import shown, write_pair
from tests.support.checkout import ROOT
from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import KiB, ScriptedOrigin, video
from tests.support.viewer import Viewer, finish
from tests.support.waiting import wait_for

EXPIRY = "coopcache_certificate_expiry_timestamp_seconds"
needs_openssl = pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl on PATH")


def loopbacks():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return "127.0.0.1", "127.0.0.2"
    return "127.0.0.1", "[::1]"


def test_each_port_shows_the_certificate_for_the_name_and_takes_a_renewed_one(tmp_path):
    authority, client = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(client)
    names = {"first": "127.0.0.1", "wild": "*.example.org", "exact": "tv.example.org"}
    pairs = {stem: write_pair(tmp_path, authority, name, stem=stem) for stem, name in names.items()}
    [port] = free_ports(1)
    edge = {"listen": [f"{host}:{port}" for host in loopbacks()], "tls": list(pairs.values())}
    with (
        ScriptedOrigin() as origin,
        LiveCluster(tmp_path, origin.url, edges=[edge], controllers=0, mapping_servers=0) as live,
    ):

        def pem(stem):
            return Path(pairs[stem]["cert"]).read_text()

        ports, asked = live.node("e1").listens, ("TV.example.org", "a.example.org", "a.b.org", None)
        for each in ports:
            assert [shown(each, name) for name in asked] == [
                pem(stem) for stem in ("exact", "wild", "first", "first")
            ]
        title = origin.add(video(KiB))
        kept = Viewer(live.url("e1"), client).begin(title)
        kept.getresponse().read()

        end = datetime(2099, 1, 1, tzinfo=UTC)
        for stem in ("first", "exact"):
            write_pair(tmp_path, authority, names[stem], stem=stem, not_after=end)
        live.hang_up("e1")
        renewed = [pem("first"), pem("exact")]
        assert [shown(ports[0]), shown(ports[1], "tv.example.org")] == renewed
        assert live.metrics("e1")(EXPIRY, file=pairs["exact"]["cert"]) == end.timestamp()

        write_pair(tmp_path, authority, names["first"], stem="first")
        shutil.copy(pairs["wild"]["key"], pairs["exact"]["key"])
        live.hang_up("e1")
        assert "exact.key is not the key of" in live.log("e1")
        assert [shown(ports[0]), shown(ports[1], "tv.example.org")] == renewed
        kept.request("GET", title.path)
        assert finish(kept.getresponse()).body == title.body


def follow_the_recipe(folder):
    page = (ROOT / "docs/deploy.md").read_text()
    recipe = re.search(r"## Cluster certificates.*?```sh\n(.*?)```", page, re.DOTALL)[1]
    subprocess.run(["sh", "-ec", recipe], cwd=folder, check=True, capture_output=True)
    return {"ca": folder / "ca.pem", "cert": folder / "node.pem", "key": folder / "node.key"}


def shake_hands(trust):
    into_server, into_client = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = trust.client_context.wrap_bio(into_client, into_server, server_hostname="127.0.0.1")
    server = trust.server_context.wrap_bio(into_server, into_client, server_side=True)
    for side in (client, server):
        with pytest.raises(ssl.SSLWantReadError):
            side.do_handshake()
    client.do_handshake()
    server.do_handshake()
    return server.getpeercert()["subjectAltName"]


@needs_openssl
def test_the_recipe_passes_strict_checks_and_a_plainer_ca_is_taken_too(tmp_path):
    settings = ClusterSettings(tls=follow_the_recipe(tmp_path))
    strict = Trust(settings)
    for context in (strict.server_context, strict.client_context):
        context.current.verify_flags |= ssl.VERIFY_X509_STRICT
    assert ("IP Address", "127.0.0.1") in shake_hands(strict)

    plain = "openssl req -x509 -key ca.key -subj /CN=coopcache-ca -out ca.pem"
    subprocess.run(plain.split(), cwd=tmp_path, check=True)
    assert ("IP Address", "127.0.0.1") in shake_hands(Trust(settings))


@needs_openssl
@pytest.mark.long
def test_a_cluster_takes_another_ca_and_secret_without_a_restart(tmp_path):
    with (
        ScriptedOrigin() as origin,
        LiveCluster(
            tmp_path,
            origin.url,
            policy="lru",
            secret="the old one",
            tls=follow_the_recipe(tmp_path),
        ) as live,
    ):
        old = live.trust
        follow_the_recipe(tmp_path)
        with live.editing() as file:
            file["cluster"]["secret"] = "the new one"
        live.reload()
        nodes = ("c1", "m1", "e1", "e2")
        wait_for(lambda: all("reloaded" in live.log(name) for name in nodes))
        assert all(live.metrics(name)(EXPIRY, file=str(tmp_path / "ca.pem")) for name in nodes)
        new, live.trust = live.trust, old
        with pytest.raises(Exception, match="certificate verify failed"):
            live.metrics("e1")
        live.trust = new

        # First the reloaded servers meet a new client, then the reloaded clients new servers.
        for restarted in (["e2"], ["c1", "m1"]):
            live.restart(*restarted)
            wait_for(lambda: live.metrics("m1")("coopcache_mapping_edges") == 2)
            wait_for(lambda: all(edge["attached"] for edge in live.admin("c1")["edges"]))
            for lender, borrower in (("e1", "e2"), ("e2", "e1")):

                def borrowed(lender=lender, borrower=borrower):
                    title = origin.add(video(KiB))
                    Viewer(live.url(lender)).get(title)
                    wait_for(lambda: live.admin(lender, f"/locate?path={title.path}")["chunks"])
                    return Viewer(live.url(borrower)).get(title).source == "peer"

                wait_for(borrowed)

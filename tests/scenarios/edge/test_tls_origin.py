"""An HTTPS origin that has finished and closed while the edge still waits for a slow viewer."""

import ssl
from contextlib import closing, suppress

import pytest
import trustme

from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import KiB, MiB, ScriptedOrigin, video
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

ALONE = {"edges": 1, "controllers": 0, "mapping_servers": 0}


class ClosingOrigin(ScriptedOrigin):
    says_goodbye = False

    def shutdown_request(self, request):
        if self.says_goodbye:
            request.setblocking(False)
            with suppress(OSError):
                request.unwrap()
        super().shutdown_request(request)


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("tls"), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    serving = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(serving)
    with (
        ClosingOrigin(serving) as origin,
        LiveCluster(folder, {"url": origin.url, "ca": "ca.pem"}, **ALONE) as cluster,
    ):
        yield origin, Viewer(cluster.url("e1"))


@pytest.mark.parametrize("close_notify", [False, True])
@pytest.mark.parametrize("framing", ["length", "chunked", "close"])
@pytest.mark.parametrize("control", ["no-store", "max-age=60"])
def test_the_end_of_the_body_is_not_lost(secure, close_notify, framing, control):
    origin, viewer = secure
    origin.says_goodbye = close_notify

    def close_afterwards(request, answer):
        answer.close, answer.headers["Connection"], body = True, "close", answer.body
        answer.body = [body[at : at + 3 * KiB] for at in range(0, len(body), 3 * KiB)]
        if framing != "length":
            answer.headers["Content-Length"] = None
        if framing == "chunked":
            answer.headers["Transfer-Encoding"] = "Chunked"
            answer.body = [b"%x\r\n%b\r\n" % (len(part), part) for part in [*answer.body, b""]]

    headers = {"Cache-Control": control}
    title = origin.add(video(6 * MiB), headers, ranges=False, tweak=close_afterwards)
    with closing(viewer.begin(title)) as connection:
        response = connection.getresponse()
        wait_for(lambda: title.sent > 256 * KiB)
        # In small reads, so that the viewer stays behind the origin.
        body = b"".join(iter(lambda: response.read(256), b""))
    assert body == title.body
    assert viewer.get(title).body == title.body

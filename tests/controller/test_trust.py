"""A controller's ports turn away callers without the secret or a certificate."""

import asyncio
import ssl

import grpc
import pytest
import trustme
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from coopcache.config import ClusterSettings
from coopcache.errors import RunFailed
from coopcache.generated import controller_pb2 as pb
from coopcache.generated.controller_pb2_grpc import ControllerStub
from coopcache.process.admin_client import fetch
from coopcache.process.trust import Trust
from coopcache.rpc import transport
from tests.support.cluster import LiveCluster
from tests.support.linked_edge import LinkedEdge
from tests.support.orders import purge


def identity(folder, name, issuer, trusted):
    files = {key: folder / f"{name}-{key}.pem" for key in ("ca", "cert", "key")}
    leaf = issuer.issue_cert("127.0.0.1")
    trusted.cert_pem.write_to_path(files["ca"])
    leaf.cert_chain_pems[0].write_to_path(files["cert"])
    leaf.private_key_pem.write_to_path(files["key"])
    return files


async def assert_every_call_fails(channel, metadata, code):
    stub, options = ControllerStub(channel), {"metadata": metadata, "timeout": 20}
    listing = [reflection_pb2.ServerReflectionRequest(list_services="")]
    async with channel:
        reflect = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo
        calls = [
            stub.GetRole(pb.Empty(), **options),
            stub.GetStatus(pb.Empty(), **options),
            stub.Purge(pb.PurgeEntry(path="/", prefix=True), **options),
            stub.Preload(pb.PreloadOrder(edge="e1", path="/a"), **options),
            stub.Attach(**options),
            reflect(iter(listing), **options),
        ]
        assert await asyncio.gather(*(call.code() for call in calls)) == [code] * len(calls)


@pytest.mark.parametrize("way", ["secret", "tls"])
async def test_only_members_are_served(tmp_path, way):
    ours, theirs = trustme.CA(), trustme.CA()
    right, wrong, code = {
        "secret": ("the real secret", "another secret", grpc.StatusCode.UNAUTHENTICATED),
        "tls": (
            identity(tmp_path, "member", ours, ours),
            identity(tmp_path, "stranger", theirs, ours),
            grpc.StatusCode.UNAVAILABLE,
        ),
    }[way]
    with LiveCluster(tmp_path, "http://127.0.0.1:9", edges=1, only=["c1"], **{way: right}) as live:
        node = live.node("c1")
        async with LinkedEdge(live.cluster, "e1") as edge:
            for stranger in (Trust(ClusterSettings()), Trust(ClusterSettings(**{way: wrong}))):
                channel = transport.channel(node.rpc, stranger)
                await assert_every_call_fails(channel, transport.metadata(stranger), code)
                assert not await transport.is_serving(node.rpc, stranger, 5)
                for page in ("/status", "/metrics", "/name"):
                    with pytest.raises(RunFailed):
                        fetch(stranger, node.admin, page)
            if way == "tls":
                server_only = grpc.ssl_channel_credentials(ours.cert_pem.bytes())
                channel = grpc.aio.secure_channel(str(node.rpc), server_only)
                await assert_every_call_fails(channel, (), code)
                stranger.client_context = ssl.create_default_context(cafile=right["ca"])
                with pytest.raises(RunFailed):
                    fetch(stranger, node.admin, "/status")
            assert await transport.is_serving(node.rpc, live.trust, 5)
            assert live.admin("c1")["leader"] == "c1"
            await purge(live, "/a")
            assert edge.purges == [("/a", False)]
        assert "Traceback" not in live.log("c1") and "real secret" not in live.log("c1")

"""Members, reports and tunings, to and from the controller's gRPC messages."""

from dataclasses import asdict

from coopcache.generated import controller_pb2 as pb
from coopcache.model.planning import Member, Report, Title, Tuning

MOST_LENDERS = 16
"""In an edge's totals."""


def write_member(member: Member) -> pb.Member:
    return pb.Member(
        name=member.name,
        capacity=member.capacity,
        iccb_up=member.iccb_up,
        iccb_down=member.iccb_down,
        parent=member.parent or "",
        peer=member.peer,
        address=member.address,
    )


def read_member(sent: pb.Member) -> Member:
    parent = sent.parent or None
    return Member(
        sent.name, sent.capacity, sent.iccb_up, sent.iccb_down, parent, sent.peer, sent.address
    )


def write_key(key: str) -> bytes:
    return key.encode("utf-8", "surrogateescape")


def read_key(sent: bytes) -> str:
    return sent.decode("utf-8", "surrogateescape")


def write_report(report: Report) -> pb.Report:
    return pb.Report(
        seconds=report.seconds,
        chunks=report.chunks,
        requests=report.requests,
        sizes=report.sizes,
        titles=map(write_key, report.titles),
        title_requests=[title.requests for title in report.titles.values()],
        title_lengths=[title.length for title in report.titles.values()],
        download_price=report.download_price,
        upload_price=report.upload_price,
        half_life=report.half_life,
    )


def read_report(edge: str, sent: pb.Report) -> Report:
    titles = map(Title, sent.title_requests, sent.title_lengths)
    return Report(
        edge,
        sent.seconds,
        sent.chunks[:],
        sent.requests[:],
        sent.sizes[:],
        dict(zip(map(read_key, sent.titles), titles, strict=True)),
        download_price=sent.download_price,
        upload_price=sent.upload_price,
        half_life=sent.half_life,
    )


def write_tuning(tuning: Tuning | None) -> pb.Tuning | None:
    return pb.Tuning(**asdict(tuning)) if tuning else None


def read_tuning(sent: pb.Tuning) -> Tuning:
    return Tuning(
        sent.price,
        sent.half_life,
        sent.download_price,
        sent.upload_price,
        sent.demand,
        tuple(sent.cluster_weights),
        tuple(sent.local_weights),
    )

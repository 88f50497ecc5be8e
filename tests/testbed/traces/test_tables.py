import gzip
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coopcache.errors import BadInput
from testbed.traces import TraceOptions, read_trace

START = datetime(2024, 1, 2, 23, 59, 58, tzinfo=UTC)
ROWS = [
    (0, "Zürich", "/a.mp4", 1713),
    (4, "bern", "/b c.mp4", 8_677_000),
    (4, "Zürich", "/b c.mp4", 8_677_000),
    (1_000_000, "bern", "/a.mp4", 1200),
]
HEADER = "time,site,object,size"


def table(time=str, size=str, header=HEADER, delimiter=",", rows=ROWS):
    lines = [delimiter.join((time(t), site, name, size(n))) for t, site, name, n in rows]
    return "\n".join([header.replace(",", delimiter), *lines, ""])


def dated(form, zone=UTC):
    return lambda seconds: (START + timedelta(seconds=seconds)).astimezone(zone).strftime(form)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("traces") / "trace.csv"

    def read(content, *options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(path, TraceOptions.parse(options), default_size=77)

    return read


def rows_of(trace):
    r = trace.requests
    columns = zip(r.time, r.site, r.object, r.length, strict=True)
    return [(t, r.site_names[site], r.object_names[name], n) for t, site, name, n in columns]


def test_a_clean_file(read):
    trace = read(table())
    assert sorted(rows_of(trace)) == sorted(ROWS)
    assert trace.requests.object_sizes.tolist() == [1713, 8_677_000]
    assert trace.notes == []


SAVED_AS = {
    "byte-order mark": table().encode("utf-8-sig"),
    "utf-16 with tabs": table(delimiter="\t").encode("utf-16"),
    "gzip": gzip.compress(table().encode()),
    "crlf": table().replace("\n", "\r\n"),
    "semicolons and decimal commas": table(time="{},50".format, delimiter=";"),
    "separator line": "sep=;\n" + table(delimiter=";"),
    "title and blank rows": "Views, by site\n,,,\n" + table().replace("\n", "\n\n,,,\n"),
    "spaces": table(delimiter=" , "),
    "other headings": table(header="@Timestamp,Site ID,URL,Size (bytes)"),
    "other order": "\n".join(",".join(line.split(",")[::-1]) for line in table().split("\n")),
    "unsorted": table(rows=ROWS[::-1]),
    "joined files": table(rows=ROWS[:2]) + table(rows=ROWS[2:]),
    "comment and total": table() + "# exported\nTotal,,,17356913\n",
    "decomposed accents": table().replace("ü", "u\u0308", 1),
    "grouped sizes": table(size='"{:,}"'.format),
    "sizes grouped by points": table(size=lambda n: f"{n:,}".replace(",", "."), delimiter=";"),
    "sizes in a unit": table(size=lambda n: str(n / 1000), header="time,site,object,size_kb"),
    "sizes with units": table(size=lambda n: f"{n / 1000} kB"),
    "epoch": table(time=lambda t: str(1_700_000_000 + t)),
    "epoch ms": table(time=lambda t: str((1_700_000_000 + t) * 1000)),
    "epoch ns": table(time=lambda t: str((1_700_000_000 + t) * 10**9)),
    "elapsed ms": table(time=lambda t: str(t * 1000), header="time (ms),site,object,size"),
    "elapsed clock": table(time=lambda t: f"{t // 3600}:{t // 60 % 60:02}:{t % 60:02}"),
    "iso": table(time=dated("%Y-%m-%dT%H:%M:%S.000Z")),
    "iso with offset": table(time=dated("%Y-%m-%d %H:%M:%S%z", timezone(timedelta(hours=5.5)))),
    "day first": table(time=dated("%d/%m/%Y %H:%M:%S")),
    "month first": table(time=dated("%m/%d/%y %I:%M:%S %p")),
    "dots": table(time=dated("%d.%m.%Y %H:%M:%S")),
    "kibana": table(time=dated('"%b %d, %Y @ %H:%M:%S.000"')),
    "mail": table(time=dated('"%a, %d %b %Y %H:%M:%S GMT"')),
    "unix date": table(time=dated("%a %b %d %H:%M:%S UTC %Y")),
    "log": table(time=dated("[%d/%b/%Y:%H:%M:%S +0000]")),
    "date and time apart": table(time=dated("%Y-%m-%d,%H:%M:%S"), header=f"date,{HEADER}"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_clean_result(read, form):
    assert rows_of(read(SAVED_AS[form])) == rows_of(read(table()))


@pytest.mark.parametrize(
    ("first", "second", "option", "gap"),
    [
        ("01/02/2024 10:00", "02/02/2024 10:00", "dates=dmy", 86_400),
        ("01/02/2024 10:00", "02/02/2024 10:00", "dates=mdy", 31 * 86_400),
        ("1,500", "2,500", "decimal=comma", 1),
        ("1,500", "2,500", "decimal=point", 1000),
        ("45293.25", "45293.75", "time-unit=days", 43_200),
        ("2024-01-02 10:00", "2024-01-02 11:00Z", "zone=UTC", 3600),
    ],
)
def test_an_ambiguous_time_names_its_line_and_the_option(read, first, second, option, gap):
    content = f"time;site;object\n{first};s;/a\n{second};s;/a\n"
    with pytest.raises(BadInput, match=f"trace.csv: line 2: .*--trace-option.* {option}"):
        read(content)
    assert read(content, option).requests.time.tolist() == [0, gap]


def test_a_code_page_is_not_guessed(read):
    content = table().encode("cp1252")
    with pytest.raises(BadInput, match=r"line 2 .*encoding=cp1252"):
        read(content)
    assert rows_of(read(content, "encoding=cp1252")) == rows_of(read(table()))


def test_an_unclear_column_can_be_named(read):
    content = "time,site,url,title\n0,s,/a,A film\n"
    with pytest.raises(BadInput, match=r"line 1: both 'url' and 'title'.*object-column=NAME"):
        read(content)
    assert rows_of(read(content, "object-column=Title")) == [(0, "s", "A film", 77)]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("5,s,/a,-3", "the size '-3' is negative"),
        ("5,s,/a,1e400", "the size '1e400'"),
        ("nan,s,/a,3", "the time 'nan'"),
        ("#REF!,s,/a,3", "the time '#REF!'"),
        ("2024-02-30,s,/a,3", "the time '2024-02-30'"),
        ("5,,/a,3", "the site is empty"),
        ("5,s,/a,b,3", "5 cells under 4 headings"),
    ],
)
def test_a_bad_row_stops_the_read_or_is_skipped_aloud(read, row, cause):
    with pytest.raises(BadInput, match=f"line 6: {cause}.*bad-rows=skip"):
        read(table() + row)
    trace = read(table() + row, "bad-rows=skip")
    assert rows_of(trace) == rows_of(read(table()))
    assert [note.partition("trace.csv: ")[2] for note in trace.notes] == [
        "line 6: left out: unreadable"
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (f'{HEADER}\n1,s,"/a,5\n2,s,/b",6\n', "line 2: a quote opens"),
        (f'{HEADER},note\n1,s,/a,5,"x\n2,s,/b,6,y\n', "line 2: a quote opens"),
        (table() + "2024-01-02 10:00Z,s,/a,5\n", "line 6: .* mixes dates with seconds"),
        (f"{HEADER}\n23:59:58,s,/a,5\n23:59:59,s,/a,5\n00:00:01,s,/a,5\n", "line 4: .*next day"),
        ("1,s,/a,5\n", "header row"),
        (f"{HEADER}\n", "holds no requests"),
    ],
)
def test_what_skipping_cannot_mend(read, content, cause):
    with pytest.raises(BadInput, match=cause):
        read(content, "bad-rows=skip")


def test_missing_and_zero_sizes_are_noted(read):
    trace = read(f"{HEADER}\n0,s,/a,500\n1,s,/a,\n2,s,/b,-\n3,s,/c,0\n")
    assert [length for *_, length in rows_of(trace)] == [500, 500, 77]
    assert "2 lines from line 3: no size" in trace.notes[0]
    assert "line 5: left out: no bytes" in trace.notes[1]


def test_rows_of_one_instant_are_not_grouped_by_object(read):
    trace = read(table(rows=[(0, "s", f"/{n % 50}", 1) for n in range(1000)]))
    objects = trace.requests.object
    assert (objects[1:] == objects[:-1]).mean() < 0.05


@pytest.mark.parametrize("option", ["dates=ymd", "zone=Mars/Base", "zone=../x", "colour=red", "x"])
def test_a_bad_option_is_named(option):
    with pytest.raises(BadInput, match="--trace-option"):
        TraceOptions.parse([option])


CELLS = st.sampled_from(["1", "2.5", "-1", "", '"', "x", "#", "1/2/24", "9:00:00", "1e99", "\0"])


@given(st.lists(st.lists(CELLS, min_size=3, max_size=5), max_size=5))
def test_any_row_is_read_noted_or_refused(read, rows):
    content = table() + "".join(",".join(row) + "\n" for row in rows)
    try:
        trace = read(content, "bad-rows=skip")
    except BadInput as error:
        assert "line " in str(error)
    else:
        filled = [row for row in rows if "".join(row).strip('"')]
        assert trace.notes or len(trace.requests) == len(ROWS) + len(filled)

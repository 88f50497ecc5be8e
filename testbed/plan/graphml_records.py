"""GraphML as the records of node-link JSON.

NetworkX's reader would merge nodes with one id and invent the missing end of a link, in silence.
"""

import io
from dataclasses import dataclass, field
from xml.sax import ContentHandler, SAXParseException
from xml.sax.xmlreader import AttributesImpl, Locator

from defusedxml import DefusedXmlException
from defusedxml.sax import make_parser

from coopcache.errors import BadInput
from testbed.plan.records import Record


def parse_graphml(text: str, file: str) -> Record:
    reader, parser = _Reader(file), make_parser()
    parser.setContentHandler(reader)
    start = len(text) - len(text.lstrip())
    reader.lines_skipped = text.count("\n", 0, start)
    try:
        parser.parse(io.StringIO(text[start:]))
    except SAXParseException as error:
        line = (error.getLineNumber() or 0) + reader.lines_skipped
        raise BadInput(f"{file}: line {line}: not valid XML: {error.getMessage()}") from None
    except DefusedXmlException:
        raise BadInput(f"{file}: XML entities are not read; remove the DOCTYPE") from None
    return reader.document()


@dataclass
class _Element:
    tag: str
    attributes: dict[str, str]
    line: int
    text: list[str] = field(default_factory=list)
    children: list["_Element"] = field(default_factory=list)

    def contents(self, tag: str) -> list[tuple[str, str]]:
        """The key and the text of each such child."""
        found = (child for child in self.children if child.tag == tag)
        return [(child.attributes.get("key", ""), "".join(child.text)) for child in found]


class _Reader(ContentHandler):
    def __init__(self, file: str) -> None:
        super().__init__()
        self.lines_skipped = 0
        self._file = file
        self._place = Locator()
        self._open = [_Element("", {}, 0)]
        self._all: dict[str, list[_Element]] = {"key": [], "graph": [], "node": [], "edge": []}

    def setDocumentLocator(self, locator: Locator) -> None:
        self._place = locator

    def startElement(self, name: str, attrs: AttributesImpl) -> None:
        line = (self._place.getLineNumber() or 0) + self.lines_skipped
        attributes = {key.lower(): value for key, value in attrs.items()}
        element = _Element(name.rpartition(":")[2].lower(), attributes, line)
        if element.tag == "hyperedge":
            raise BadInput(f"{self._file}: line {line}: a hyperedge is no link; write edges")
        # Drawing programs keep their own markup inside <data>.
        if element.tag in self._all and self._open[-1].tag in ("graphml", "graph", "node"):
            self._all[element.tag].append(element)
        self._open[-1].children.append(element)
        self._open.append(element)

    def endElement(self, name: str) -> None:
        self._open.pop()

    def characters(self, content: str) -> None:
        self._open[-1].text.append(content)

    def document(self) -> Record:
        graphs = [child for child in self._open[0].children[0].children if child.tag == "graph"]
        if len(graphs) != 1:
            raise BadInput(f"{self._file}: it has {len(graphs)} <graph> elements; give it one")
        pairs = [
            ("directed", graphs[0].attributes.get("edgedefault") == "directed"),
            ("nodes", [self._record(node) for node in self._all["node"]]),
            ("edges", [self._record(edge) for edge in self._all["edge"]]),
        ]
        return Record(pairs, self._file)

    def _record(self, element: _Element) -> Record:
        pairs = list(element.attributes.items())
        data, names = element.contents("data"), {}
        for key in self._all["key"]:
            if key.attributes.get("for", "all") in (element.tag, "all"):
                own = key.attributes.get("id", "")
                names[own] = key.attributes.get("attr.name", own)
                if own not in dict(data):
                    data += [(own, text) for _, text in key.contents("default")]
        pairs += [(names.get(key, key), text) for key, text in data if names.get(key) != "id"]
        return Record(pairs, self._file, element.line)

"""Streaming XML. The DTD is cut out unread, so no entity can be declared, let alone expanded or fetched."""

import codecs
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

from lxml import etree

from stream_tatsi.errors import CutShortError, InputError

Element = Any  # lxml's own class is private
Read = Callable[[int], bytes]

MOST_RECORD_BYTES = 8 * 2**20
_HEAD, _CHUNK = 2**18, 2**16
_ASIDE = rb"<!--.*?(?:-->|\Z)|<\?.*?(?:\?>|\Z)"
_QUOTED = rb"\"[^\"]*+\"|'[^']*+'"
_DTD = rb"<!DOCTYPE(?:%b|[^\[>\"'])*+(?:\[(?:%b|%b|[^\]\"'])*+\]\s*)?>" % (_QUOTED, _ASIDE, _QUOTED)
_PROLOG = re.compile(rb"(?:\s|%b)*+(?P<dtd>(?i:%b))?(?:\s|%b)*+<(?P<root>[^\s<>/!?]+)" % (_ASIDE, _DTD, _ASIDE), re.S)
_BLANK = b"\xef\xbb\xbf \t\r\n"


def _wide(opening: bytes) -> str | None:
    starts = {b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16", b"<\0": "utf-16-le", b"\0<": "utf-16-be"}
    return starts.get(opening[:2])


def is_markup(opening: bytes) -> bool:
    text = opening[:4096].decode(_wide(opening) or "latin-1", "ignore").lstrip(_BLANK.decode("latin-1"))
    return bool(re.match(r"(?i)<[?!]|<html\b|<[^\s<>,;\"]+(?:\s+[^\s<>=]+\s*=|\s*/>|\s*>\s*(?:<|$)|>[^<\n]*</)", text))


def local_name(tag: str) -> str:
    return tag.rpartition("}")[2]


class Document:
    """To be gone through once. Its methods raise `InputError`, in words that follow its name."""

    def __init__(self, read: Read) -> None:
        head, self._read, self._encoding = read(_HEAD), read, None
        if wide := _wide(head):
            decode = codecs.getincrementaldecoder(wide)("replace").decode
            head, self._read, self._encoding = decode(head).encode(), lambda size: decode(read(size)).encode(), "utf-8"
        elif not re.match(rb"[^>]*\sencoding\s*=", head) and "\ufffd" in head.decode(errors="replace")[:-1]:
            self._encoding = "windows-1252"  # it names none, and is not UTF-8
        if not (found := _PROLOG.match(head := head.lstrip(_BLANK))):
            raise (CutShortError if len(head) < _HEAD // 2 else InputError)("has no element where XML has its first")
        self._root = found["root"].rpartition(b":")[2].decode(errors="replace")
        if self._root.lower() in ("html", "head", "body") or re.match(rb"(?i)<!doctype\s+html", found["dtd"] or b""):
            raise InputError("is an HTML page, not data")
        if dtd := found["dtd"]:
            head = head[: found.start("dtd")] + b"\n" * dtd.count(b"\n") + head[found.end("dtd") :]
        self.head = head

    def _batches(self, events: tuple[str, ...], tags: list[str] | None) -> Iterator[list[tuple[str, Element]]]:
        parser = etree.XMLPullParser(
            events, tag=tags, encoding=self._encoding, resolve_entities=False, no_network=True, load_dtd=False,
            remove_blank_text=True, remove_comments=True, remove_pis=True, collect_ids=False,
        )  # fmt: skip
        chunk = self.head
        try:
            while chunk:
                parser.feed(chunk)
                # Told to leave entities alone, lxml takes an undeclared one for the end of the document.
                for problem in parser.feed_error_log.filter_from_fatals():
                    raise InputError(f"is not sound XML: {problem.message[:200]}, line {problem.line}")
                yield list(parser.read_events())
                chunk = self._read(_CHUNK)
            parser.close()
        except etree.XMLSyntaxError as error:
            if chunk:
                raise InputError(f"is not sound XML: {error.msg[:200]}") from None
            # A record that was cut out of its document may have lost no more than the declaration of xsi.
            if {problem.domain_name for problem in parser.feed_error_log.filter_from_errors()} != {"NAMESPACE"}:
                raise CutShortError("is cut short") from None
        yield list(parser.read_events())

    def _checked(self, root: Element) -> Element:
        if root.getroottree().docinfo.doctype:  # in an encoding that hid it from us
            raise InputError("has a DTD that cannot be set aside")
        return root

    def events(self) -> Iterator[tuple[bool, Element]]:
        """For each element, True as it begins and False as it ends. By then its children are gone."""
        root = None
        for batch in self._batches(("start", "end"), None):
            if root is None and batch:
                root = self._checked(batch[0][1])
            yield from ((event == "start", element) for event, element in batch)
            batch.clear()
            _prune(root, ())

    def records(self, names: Collection[str]) -> Iterator[Element]:
        """The elements of these names, each whole. All else is forgotten as it passes."""
        root, waited = None, 0
        for batch in self._batches(("start", "end"), [f"{{*}}{name}" for name in {*names, self._root}]):
            if root is None and batch:
                root = self._checked(batch[0][1])
            ended = [one for event, one in batch if event == "end" and (one is not root or self._root in names)]
            waited = 0 if ended else waited + _CHUNK
            yield from ended
            batch.clear()
            ended.clear()  # lxml frees an element at once only if nothing refers to it
            if not _prune(root, names):
                waited = 0
            elif waited > MOST_RECORD_BYTES:
                raise InputError(f"has a record of over {MOST_RECORD_BYTES // 2**20} MiB, which is the limit")


def _prune(element: Element, spared: Collection[str]) -> bool:
    """Drop all that has ended. Returns whether it stopped at an element that is to stay whole."""
    while element is not None and len(element):
        if local_name(element.tag) in spared:
            return True
        del element[:-1]
        element = element[0]
    return False

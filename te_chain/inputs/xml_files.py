"""Parses XML within the size limits. Entities are never expanded, and nothing is fetched."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from te_chain.core.errors import InputError
from te_chain.inputs.limits import MAX_XML_TAGS

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element


def is_xml(data: bytes) -> bool:
    return bool(
        re.match(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*<[?!A-Za-z][^,;]*?>", data[:2000].replace(b"\0", b""))
    )


def parse_xml(data: bytes, path: Path) -> "Element":
    """Returns the root, with every tag stripped of its namespace."""
    from defusedxml import DefusedXmlException, ElementTree

    if data.count(b"<") > MAX_XML_TAGS:
        raise InputError(f"{path}: it has more than the limit of {MAX_XML_TAGS:,} XML tags")
    try:
        root: Element = ElementTree.fromstring(data.lstrip(), forbid_dtd=True)
    except DefusedXmlException:
        raise InputError(
            f"{path}: it has a DOCTYPE, which can declare XML entities; those are never read"
        ) from None
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path}: this is not valid XML: {error}") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def child_text(element: "Element", *tags: str) -> str:
    """Returns the text at the end of a path of tags, or "" if there is none."""
    for tag in tags:
        found = next((child for child in element if child.tag == tag), None)
        if found is None:
            return ""
        element = found
    return (element.text or "").strip()

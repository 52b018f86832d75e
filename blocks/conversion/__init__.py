"""Conversion between PDUs and the typed records of `gr_pnc.node.records`.

The keys of a PDU's metadata, and their defaults, exist only here and in the blocks. They are
released, and docs/blocks.md lists them. A function named `..._from` reads a record from a PDU. A
function named `..._fields` gives the metadata for a record, in which None means "leave it out".
"""
